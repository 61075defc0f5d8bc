#include "fs/watch/open_inodes.h"

#include <absl/functional/function_ref.h>
#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <dirent.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

#include "base/fd.h"

namespace truce {
namespace {

void ForEachNumberIn(const std::string& directory, absl::FunctionRef<void(const char*)> visit) {
  DIR* listing = opendir(directory.c_str());
  if (listing == nullptr) return;
  while (const dirent* entry = readdir(listing)) {
    if (absl::ascii_isdigit(entry->d_name[0])) visit(entry->d_name);
  }
  closedir(listing);
}

bool MayBeStoredFile(std::string_view path) {
  return path.starts_with("/") && !path.starts_with("/memfd:") && !path.starts_with("/SYSV") &&
         (!path.starts_with("/dev/") || path.starts_with("/dev/shm/"));
}

void AddMappedInodes(const std::string& process, absl::flat_hash_set<ino_t>& inodes) {
  const std::string maps = ReadWholeFile(process + "/maps").value_or("");
  for (const absl::string_view line : absl::StrSplit(maps, '\n')) {
    // Addresses, permissions, offset, device, inode and path.
    const size_t permissions_end = line.find(' ') + 4;
    if (permissions_end >= line.size() || line[permissions_end] != 's') continue;
    const std::vector<std::string> fields = absl::StrSplit(line, ' ', absl::SkipEmpty());
    ino_t inode = 0;
    if (fields.size() > 5 && MayBeStoredFile(fields[5]) && absl::SimpleAtoi(fields[4], &inode)) {
      inodes.insert(inode);
    }
  }
}

// Reads fdinfo, because a stat of the file itself could hang on a filesystem that is stuck.
void AddOpenInodes(const std::string& process, absl::flat_hash_set<ino_t>& inodes) {
  ForEachNumberIn(process + "/fd", [&](const char* number) {
    std::array<char, 16> path{};
    if (readlink((process + "/fd/" + number).c_str(), path.data(), path.size() - 1) < 0 ||
        !MayBeStoredFile(path.data())) {
      return;
    }
    const std::string info = ReadWholeFile(process + "/fdinfo/" + number).value_or("");
    const auto field = [&](std::string_view label, int base) -> uint64_t {
      const size_t at = info.find(label);
      return at == std::string::npos ? 0 : std::strtoull(&info[at + label.size()], nullptr, base);
    };
    if ((field("\nflags:", 8) & O_ACCMODE) != O_RDONLY) inodes.insert(field("\nino:", 10));
  });
}

}  // namespace

absl::flat_hash_set<ino_t> InodesOpenForWriting() {
  absl::flat_hash_set<ino_t> inodes;
  const std::string self = std::to_string(getpid());
  ForEachNumberIn("/proc", [&](const char* pid) {
    if (pid == self) return;
    const std::string process = std::string("/proc/") + pid;
    AddOpenInodes(process, inodes);
    AddMappedInodes(process, inodes);
  });
  return inodes;
}

}  // namespace truce
