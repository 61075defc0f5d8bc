// When reading moves a file's access time. The kernel leaves that to a FUSE filesystem.

#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "fs/store/file_time.h"
#include "fs/store/store.h"

namespace truce {

// The rule that the mount options choose: relatime by default, or noatime, strictatime, nodiratime.
class AccessTimes {
 public:
  explicit AccessTimes(const std::vector<std::string>& flags)
      : never_(Has(flags, "noatime") || Has(flags, "ro")),
        always_(Has(flags, "strictatime")),
        for_directories_(!Has(flags, "nodiratime")) {}

  // Options that only we act on, and that libfuse would refuse.
  static bool IsOwnOption(std::string_view flag) {
    return flag == "strictatime" || flag == "nodiratime";
  }

  // Whether reading a file that has these attributes should move its access time.
  bool IsDue(const Attributes& file) const {
    constexpr time_t kSecondsInDay = 86400;
    if (never_ || (S_ISDIR(file.st_mode) && !for_directories_)) return false;
    return always_ || !IsEarlier(LaterOf(file.st_mtim, file.st_ctim), file.st_atim) ||
           file.st_atim.tv_sec <= time(nullptr) - kSecondsInDay;
  }

 private:
  static bool Has(const std::vector<std::string>& flags, std::string_view flag) {
    return std::ranges::find(flags, flag) != flags.end();
  }

  bool never_;
  bool always_;
  bool for_directories_;
};

}  // namespace truce
