#include "tools/bench/workloads/header_tree.h"

#include <algorithm>
#include <vector>

namespace truce {

namespace fs = std::filesystem;

absl::StatusOr<Bytes> CopyHeaders(const fs::path& headers, int count, const fs::path& to) {
  std::error_code error;
  std::vector<fs::path> files;
  for (fs::recursive_directory_iterator entry(headers, error), end; !error && entry != end;
       entry.increment(error)) {
    const bool hidden = entry->path().filename().native().starts_with('.');
    if (hidden) entry.disable_recursion_pending();
    if (!hidden && fs::is_regular_file(entry->symlink_status(error)))
      files.push_back(entry->path());
  }
  if (error) return Error("cannot read {}: {}", headers.string(), error.message());
  if (files.empty()) return Error("{} has no files; name another --headers", headers.string());
  std::ranges::sort(files);

  Bytes size;
  for (int i = 0; i < count; ++i) {
    const fs::path& file = files[i % files.size()];
    const fs::path copy = to / std::to_string(i / files.size()) / file.lexically_relative(headers);
    fs::create_directories(copy.parent_path(), error);
    if (!error) fs::copy_file(file, copy, error);
    if (!error) size += Bytes(static_cast<int64_t>(fs::file_size(copy, error)));
    if (error) return Error("cannot copy {}: {}", file.string(), error.message());
  }
  return size;
}

}  // namespace truce
