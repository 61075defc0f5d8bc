// Checks of arguments that all stores share, so that they give the same errors.

#pragma once

#include <sys/stat.h>

#include <climits>
#include <cstdint>
#include <limits>
#include <string_view>

#include "base/result.h"
#include "fs/store/store.h"

namespace truce {

inline bool IsDotOrDotDot(std::string_view name) { return name == "." || name == ".."; }

// Whether `name` can be one entry of a directory, and so cannot lead out of it.
inline Errno CheckName(std::string_view name) {
  constexpr std::string_view kForbidden("/\0", 2);
  if (name.empty() || IsDotOrDotDot(name) ||
      name.find_first_of(kForbidden) != std::string_view::npos) {
    return Errno(EINVAL);
  }
  return name.size() > NAME_MAX ? Errno(ENAMETOOLONG) : kOk;
}

inline bool Replaces(RenameMode mode) {
  return mode == RenameMode::kReplace || mode == RenameMode::kWhiteout;
}

inline bool LeavesWhiteout(RenameMode mode) {
  return mode == RenameMode::kWhiteout || mode == RenameMode::kWhiteoutNoReplace;
}

inline Errno CheckRange(int64_t offset, int64_t length) {
  if (offset < 0 || length < 0) return Errno(EINVAL);
  return length > std::numeric_limits<int64_t>::max() - offset ? Errno(EFBIG) : kOk;
}

inline Errno CheckRegular(mode_t mode) {
  if (S_ISREG(mode)) return kOk;
  return Errno(S_ISDIR(mode) ? EISDIR : EINVAL);
}

inline Errno CheckDirectory(mode_t mode) { return S_ISDIR(mode) ? kOk : Errno(ENOTDIR); }

}  // namespace truce
