// Reads the names in a directory, from any offset.

#pragma once

#include <dirent.h>

#include <vector>

#include "fs/store/handle.h"

namespace truce {

// Returns false to stop.
using DirentVisitor = absl::FunctionRef<bool(const dirent64&)>;

// Through a descriptor that other listings share, seeking before each read. On ext4 and XFS that
// makes no difference to the result.
Errno ReadNames(Handle& directory, int64_t offset, DirentVisitor visit);

// Reads through a descriptor of its own, and does not seek while the caller only goes forward.
// After a seek, btrfs also lists the names that were made since the listing began, so a program
// that renames what it lists would never finish. On overlayfs and ramfs an offset is only a count
// of names, so a seek would skip names once earlier ones are removed. Not thread-safe.
class NameReader {
 public:
  NameReader(HandlePtr directory, int64_t offset)
      : directory_(std::move(directory)), start_(offset) {}

  // Drops the names before `offset`, which is the one given to the constructor or the `d_off` of a
  // name. False if it is neither: the caller needs a new reader.
  bool SkipTo(int64_t offset);
  // Visited names stay buffered until SkipTo, because the caller may be asked for some of
  // them again.
  Errno Visit(DirentVisitor visit);

 private:
  const dirent64& RecordAt(size_t at) const {
    return *reinterpret_cast<const dirent64*>(&records_[at]);
  }

  HandlePtr directory_;  // Null once it has been read to the end.
  bool positioned_ = false;
  int64_t start_;  // The offset of the first record.
  std::vector<char> records_;
};

}  // namespace truce
