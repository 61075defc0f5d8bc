#include "vmarb/host/cgroup.h"

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

#include "base/fd.h"

namespace truce {

namespace fs = std::filesystem;

std::optional<MemoryCgroup> MemoryCgroup::Own(const fs::path& root) {
  const std::string membership = ReadWholeFile(root / "proc/self/cgroup").value_or("");
  std::optional<MemoryCgroup> found;
  // "4:memory:/a/b" is a cgroup v1 entry, and takes precedence over the v2 entry "0::/a/b".
  for (const absl::string_view line : absl::StrSplit(membership, '\n')) {
    const std::vector<std::string> fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() < 3) continue;
    const bool first_version = absl::StrContains(fields[1], "memory");
    if (!first_version && (!fields[1].empty() || found)) continue;
    const fs::path hierarchy = root / (first_version ? "sys/fs/cgroup/memory" : "sys/fs/cgroup");
    const fs::path below = fs::path(fields[2]).relative_path();
    found = {first_version ? 1 : 2, hierarchy, below.empty() ? hierarchy : hierarchy / below};
  }
  return found;
}

std::vector<MemoryCgroup> MemoryCgroup::WithAncestors() const {
  std::vector<MemoryCgroup> levels;
  // A container may see only its own cgroup, at the top of the hierarchy.
  for (fs::path level = directory; level != hierarchy.parent_path(); level = level.parent_path()) {
    levels.push_back({version, hierarchy, level});
  }
  return levels;
}

std::optional<Bytes> MemoryCgroup::OwnLimit() const {
  std::optional<Bytes> tightest;
  for (const char* file : {limit_file(), "memory.high"}) {
    int64_t limit = 0;
    if (!absl::SimpleAtoi(ReadWholeFile(directory / file).value_or(""), &limit)) continue;
    if (!tightest || Bytes(limit) < *tightest) tightest = Bytes(limit);
  }
  return tightest;
}

std::optional<Bytes> MemoryCgroup::Limit() const {
  std::optional<Bytes> tightest;
  for (const MemoryCgroup& level : WithAncestors()) {
    const std::optional<Bytes> limit = level.OwnLimit();
    if (limit && (!tightest || *limit < *tightest)) tightest = limit;
  }
  return tightest;
}

}  // namespace truce
