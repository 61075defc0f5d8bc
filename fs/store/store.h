// The interface of a store, which keeps a mount's files: a tree of inodes, with no cache of data.
//
// Rules for every store:
//  1. All calls are thread-safe, and may block on I/O.
//  2. A store checks structure (ENOTDIR, EEXIST, ENOTEMPTY, ENAMETOOLONG, EROFS), and leaves
//     permissions and the clearing of setuid bits to its caller: mount with default_permissions.
//  3. Each Entry handed out carries one reference to its node, which Forget gives back. While it
//     has references a node keeps its id and stays usable, even with no name left. The root needs
//     none. An id never comes to mean another file.
//  4. A node whose file was taken away behind the store's back answers ESTALE.
//  5. A change survives a crash once Sync or SyncAll has covered it. Without them it is made
//     durable in the background: by a volume within a second, by a directory's own filesystem.
//  6. Reading changes no access time. NoteAccess does.

#pragma once

#include <absl/functional/function_ref.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "base/result.h"
#include "base/units.h"

namespace truce {

// Identifies a node. Not its inode number, which is `st_ino`. Where the store can, it gives a file
// the same id every time, also in later mounts: see FindById.
using NodeId = uint64_t;
inline constexpr NodeId kRootNode = 1;

// I/O is fastest when offsets, buffer addresses and lengths are multiples of this.
inline constexpr int64_t kStoreAlignment = 4096;

// The least `st_blksize`. stdio writes that much at a time, up to this, and each write is a trip
// through FUSE.
inline constexpr blksize_t kLeastIoSize = 8192;

// `st_ino` is the same for all of a file's names and from one mount to the next. `st_dev` is 0.
using Attributes = struct stat;

struct Entry {
  NodeId node = 0;
  Attributes attributes{};
  // Together with `node` this is a file handle: no other file ever has the same pair.
  uint32_t generation = 0;
};

struct User {
  uid_t uid = 0;
  gid_t gid = 0;
};

// Bytes to be written, and where in the file they go.
struct Extent {
  int64_t offset = 0;
  std::span<const iovec> buffers;
};

struct NewNode {
  mode_t mode = 0;   // The type, and the permissions before the umask.
  mode_t umask = 0;  // Applied unless the parent has a default ACL, which is inherited.
  uid_t uid = 0;
  gid_t gid = 0;            // A setgid parent's group takes its place.
  dev_t device = 0;         // For S_IFCHR and S_IFBLK.
  std::string_view target;  // For S_IFLNK.
};

// Any change also sets ctime to now. A new size sets mtime to now, unless `mtime` is given.
struct AttributeChanges {
  std::optional<mode_t> mode;  // Also changes the access ACL, as chmod does.
  std::optional<uid_t> uid;    // A new owner or group may clear setuid bits, as chown does.
  std::optional<gid_t> gid;
  std::optional<int64_t> size;
  std::optional<timespec> atime;  // `tv_nsec` may be UTIME_NOW.
  std::optional<timespec> mtime;
};

// When a program made the writes that are only now being written back.
struct WriteTimes {
  timespec mtime{};
  timespec ctime{};
};

// FS_IMMUTABLE_FL and FS_APPEND_FL, without <linux/fs.h>, which clashes with <sys/mount.h>.
inline constexpr uint32_t kProtectingFlags = 0x10 | 0x20;

enum class Access {
  kRead,
  kReadWrite,
  kAppend,  // Reading, and writing at the end. An append-only file allows this too.
};

enum class RenameMode {
  kReplace,
  kNoReplace,
  kExchange,
  // Like the first two, but they leave a whiteout (character device 0:0) at the old name.
  kWhiteout,
  kWhiteoutNoReplace,
};

enum class Listing {
  kNames,
  kEntries,  // With nodes and attributes, for readdirplus.
};

struct ListedName {
  std::string_view name;  // Followed by a NUL. Valid during the visit.
  int64_t next = 0;       // The offset that continues the listing after this name. Never 0.
  // `node` is 0, and only `st_ino` and the type in `st_mode` are set, under Listing::kNames, for
  // "." and "..", and for a name whose attributes could not be read.
  Entry entry;
};

// Returns false to refuse the name and end the listing. A refused entry carries no reference.
using NameVisitor = absl::FunctionRef<bool(const ListedName&)>;

enum class Region { kData, kHole };

// One program's pass through a directory. Not thread-safe, and must not outlive the store.
class OpenListing {
 public:
  virtual ~OpenListing() = default;
  // As Store::List.
  virtual Errno List(int64_t offset, Listing listing, NameVisitor visit) = 0;
};

class Store {
 public:
  // Does not sync: call SyncAll first to learn whether all is safe.
  virtual ~Store() = default;

  // Names. A name is any bytes but NUL and '/', and neither "." nor "..".

  virtual Result<Entry> Lookup(NodeId parent, std::string_view name) = 0;
  virtual void Forget(NodeId node, uint64_t references) = 0;
  // Makes a file of any type. EEXIST if the name is taken.
  virtual Result<Entry> Create(NodeId parent, std::string_view name, const NewNode& what) = 0;
  // Makes a regular file with no name, as O_TMPFILE does. Link can give it one.
  virtual Result<Entry> CreateUnnamed(NodeId /*parent*/, const NewNode& /*what*/) {
    return Errno(EOPNOTSUPP);
  }
  virtual Result<Entry> Link(NodeId node, NodeId parent, std::string_view name) = 0;
  virtual Errno Unlink(NodeId parent, std::string_view name) = 0;
  virtual Errno RemoveDirectory(NodeId parent, std::string_view name) = 0;
  // If the rename survives a crash, so does all that Write had put in the renamed file before it.
  virtual Errno Rename(NodeId parent, std::string_view name, NodeId new_parent,
                       std::string_view new_name, RenameMode mode) = 0;
  // Visits names, "." and ".." among them, from `offset`: 0, or an earlier `next`. A name that is
  // there throughout comes exactly once, whatever else changes. `visit` may call the store.
  virtual Errno List(NodeId directory, int64_t offset, Listing listing, NameVisitor visit) = 0;
  // On some filesystems a listing gives each name once, and terminates, only if each pass through
  // the directory has its own state. This returns that state, or null where List alone is enough.
  virtual std::unique_ptr<OpenListing> StartListing(NodeId /*directory*/) { return nullptr; }

  // File handles.

  // Finds the file that was given this id, perhaps in an earlier mount. ESTALE if the file has no
  // name left, or the store cannot find it. The caller has to compare the generation.
  virtual Result<Entry> FindById(NodeId /*node*/) { return Errno(ESTALE); }
  // The directory that holds `directory`. The root is its own parent.
  virtual Result<Entry> FindParent(NodeId /*directory*/) { return Errno(ESTALE); }

  // Attributes.

  virtual Result<Attributes> GetAttributes(NodeId node) = 0;
  virtual Result<Attributes> SetAttributes(NodeId node, const AttributeChanges& changes) = 0;
  // Sets the access time to now, and leaves ctime alone. A directory store moves it only if its own
  // filesystem would on a read.
  virtual Errno NoteAccess(NodeId /*node*/) { return Errno(EOPNOTSUPP); }
  // When the file was created, if the store knows.
  virtual Result<timespec> BirthTime(NodeId /*node*/) { return Errno(ENODATA); }
  virtual Result<std::string> ReadLink(NodeId node) = 0;
  // ACLs are the attributes system.posix_acl_access and system.posix_acl_default, in the kernel's
  // encoding. Setting the first also sets the mode.
  virtual Result<std::string> GetXattr(NodeId node, std::string_view name) = 0;
  // `flags` is 0, XATTR_CREATE or XATTR_REPLACE.
  virtual Errno SetXattr(NodeId node, std::string_view name, std::string_view value, int flags) = 0;
  // Each name is followed by a NUL.
  virtual Result<std::string> ListXattrs(NodeId node) = 0;
  virtual Errno RemoveXattr(NodeId node, std::string_view name) = 0;
  // The FS_*_FL flags of chattr(1), for regular files and directories. The store enforces
  // FS_IMMUTABLE_FL and FS_APPEND_FL, with EPERM, also on write-back.
  virtual Result<uint32_t> GetFlags(NodeId /*node*/) { return Errno(ENOTTY); }
  virtual Errno SetFlags(NodeId /*node*/, uint32_t /*flags*/) { return Errno(ENOTTY); }

  // The data of regular files. None of these needs an Open.

  // Says that a program has the file open, until the matching Close. Fails if the store would
  // refuse that access. In a shared store this revalidates: the attributes are the server's, and
  // the file stays reachable if another machine renames it. Any other store answers ESTALE, once,
  // if another process has removed a name under which the file was found.
  virtual Result<Attributes> Open(NodeId node, Access access) = 0;
  virtual void Close(NodeId node) = 0;
  // Returns the bytes read, fewer than asked only at the end of the file. What the buffers hold
  // beyond them is unspecified. Holes read as zeros, and damage as EIO.
  virtual Result<int64_t> Read(NodeId node, int64_t offset, std::span<const iovec> buffers) = 0;
  // Writes every byte, growing the file if need be; on failure, any part may have been written.
  // This is write-back, so the mode and capabilities do not change. The times become `times` if
  // that is given, and otherwise do not change. (A directory store cannot set ctime, so it only
  // remembers which one to show, in bounded memory.) In a shared store, other machines can read the
  // data once this returns.
  virtual Errno Write(NodeId node, int64_t offset, std::span<const iovec> buffers,
                      std::optional<WriteTimes> times) = 0;
  // Like Write for each of the extents, but much faster if they are many and small. They are in
  // ascending order and do not overlap.
  virtual Errno WriteExtents(NodeId node, std::span<const Extent> extents,
                             std::optional<WriteTimes> times) {
    for (const Extent& extent : extents)
      TRUCE_TRY(Write(node, extent.offset, extent.buffers, times));
    return kOk;
  }
  // Writes at the end of the file, wherever another process has put that, and returns how many
  // bytes it wrote. Only stores that others can change have it.
  virtual Result<int64_t> Append(NodeId /*node*/, std::span<const iovec> /*buffers*/) {
    return Errno(EOPNOTSUPP);
  }
  // As fallocate(2), with its FALLOC_FL_ flags: KEEP_SIZE, PUNCH_HOLE and ZERO_RANGE.
  virtual Errno Allocate(NodeId node, int flags, int64_t offset, int64_t length) = 0;
  // As SEEK_DATA and SEEK_HOLE, ENXIO included.
  virtual Result<int64_t> Seek(NodeId node, int64_t offset, Region region) = 0;

  // The store as a whole.

  // As fsync(2), for a file or a directory.
  virtual Errno Sync(NodeId node) = 0;
  // As fdatasync(2), for a regular file: its times need not be durable afterwards.
  virtual Errno SyncData(NodeId node) { return Sync(node); }
  virtual Errno SyncAll() = 0;
  // True if the sync that failed with `error` lost nothing, so that a later one can make up for it.
  virtual bool SyncCanBeRetried(Errno /*error*/) const { return false; }
  // As statvfs(3), for the filesystem that holds `node`.
  virtual Result<struct statvfs> Space(NodeId node) = 0;
  // How much `file` can grow before an ordinary user meets a full disk or a quota. An error means
  // that the store cannot tell.
  virtual Result<Bytes> RoomFor(NodeId /*file*/) { return Errno(EOPNOTSUPP); }
  // Runs `change`, whose calls of Write, Allocate and SetXattr get only the space that `user` would
  // get: quotas and the blocks reserved for root apply. Outside ChargeTo, they can use any space
  // that the daemon can.
  virtual Errno ChargeTo(User /*user*/, absl::FunctionRef<Errno()> change) { return change(); }
  // What the store keeps resident, for the ledger's overhead. Cheap: poll it.
  virtual Bytes MemoryInUse() const = 0;
  // Whether files can be changed by other means than this object.
  virtual bool OthersCanChange() const { return true; }
  // Lends a descriptor of the directory, perhaps O_PATH, so that it can be watched for changes.
  // Fails unless this machine's kernel sees all of them.
  virtual Errno WithLocalDirectory(NodeId /*directory*/, absl::FunctionRef<void(int fd)> /*use*/) {
    return Errno(EOPNOTSUPP);
  }
  // The same for a regular file that is open for writing. The store has no other descriptor of it.
  virtual Errno WithLocalFile(NodeId /*file*/, absl::FunctionRef<void(int fd)> /*use*/) {
    return Errno(EOPNOTSUPP);
  }
};

}  // namespace truce
