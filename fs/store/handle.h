// An open descriptor of a file in the store, and what is known of the file behind it.

#pragma once

#include <memory>
#include <string>
#include <utility>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/result.h"
#include "fs/store/store.h"

namespace truce {

// Identifies a file. It differs even from that of a later file with the same inode number.
struct FileId {
  dev_t device = 0;
  ino_t inode = 0;
  uint64_t generation = 0;  // The inode's own if it fits in 32 bits, and otherwise a substitute.

  friend bool operator==(const FileId&, const FileId&) = default;
  template <typename H>
  friend H AbslHashValue(H hash, const FileId& id) {
    return H::combine(std::move(hash), id.device, id.inode, id.generation);
  }
};

// The kinds of filesystem that need different care.
enum class FilesystemKind {
  kJournaled,  // ext4 and XFS: data that has reached the disk is durable before a later rename.
  kMemory,     // tmpfs and ramfs: files exist only in the kernel's cache.
  kNfs,
  kRemote,  // Other network filesystems, and FUSE.
  kOther,
};

FilesystemKind FilesystemKindOf(int fd);
inline bool IsRemote(FilesystemKind kind) {
  return kind == FilesystemKind::kNfs || kind == FilesystemKind::kRemote;
}

// How a descriptor was opened. Each level allows all that the ones before it do.
enum class Level { kPath, kRead, kReadWrite };

struct Handle {
  // A path that leads to this very file, even if it is a symbolic link or has no name left.
  std::string Path() const;

  Fd fd;
  Level level = Level::kPath;
  FileId id;
  mode_t type = 0;
  FilesystemKind kind = FilesystemKind::kOther;
  bool direct = false;  // O_DIRECT is set.
  Mutex position;       // Held from seeking in a directory to reading it.
};

using HandlePtr = std::shared_ptr<Handle>;

struct FileStatus {
  Attributes attributes{};
  uint64_t birth = 0;  // In nanoseconds, or 0 if the filesystem does not say.
  bool immutable = false;
  bool append_only = false;
};

enum class Freshness { kCached, kFromServer };

// Of `fd` itself, or of a name in that directory, which is not followed.
Result<FileStatus> StatusOf(int fd, Freshness freshness, const char* name = "");
FileId Identify(int fd, const FileStatus& status, FilesystemKind kind);

}  // namespace truce
