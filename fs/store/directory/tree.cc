#include "fs/store/directory/tree.h"

#include <unistd.h>
#include <xxhash.h>

#include "fs/store/file_io.h"

namespace truce {
namespace {

int OpenPath(const Handle& parent, const Place& place) {
  return openat(parent.fd.get(), place.name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC);
}

// The file's ctime in nanoseconds, or 0 if it is so recent that another change could get the same.
int64_t SettledCtime(const Attributes& attributes) {
  using std::chrono::seconds;
  // Small ext4 inodes keep whole seconds. Otherwise the resolution is the kernel's tick.
  const Duration grain = attributes.st_ctim.tv_nsec == 0 ? seconds(2) : Duration(seconds(1)) / 50;
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  if (attributes.st_ctim.tv_sec <= 0 || attributes.st_ctim.tv_sec > now / seconds(1)) return 0;
  const Duration ctime = seconds(attributes.st_ctim.tv_sec) + Duration(attributes.st_ctim.tv_nsec);
  return ctime + grain < now ? ctime.count() : 0;
}

}  // namespace

Tree::Tree(HandlePtr root, Freshness freshness, int64_t descriptor_limit)
    : root_device_(root->id.device),
      root_kind_(root->kind),
      freshness_(freshness),
      ids_(root),
      nodes_(root->id),
      handles_(descriptor_limit) {
  handles_.Pin(kRootNode, std::move(root));
}

Result<HandlePtr> Tree::HandleOf(NodeId node, Level level) {
  TRUCE_TRY_ASSIGN(HandlePtr handle, Resolve(node));
  if (handle->level >= level) return handle;
  return Reopen(node, *handle, level);
}

Result<HandlePtr> Tree::Reopen(NodeId node, const Handle& handle, Level level) {
  TRUCE_TRY_ASSIGN(HandlePtr opened, OpenPrivate(handle, level));
  handles_.Put(node, opened);
  return opened;
}

Result<HandlePtr> Tree::OpenPrivate(const Handle& handle, Level level, int flags) {
  if (!S_ISREG(handle.type) && !S_ISDIR(handle.type)) return Errno(EINVAL);
  const bool writes = level == Level::kReadWrite;
  flags |= (writes ? O_RDWR : O_RDONLY) | O_CLOEXEC;
  const std::string path = handle.Path();
  Result<Fd> fd = OpenAsOwner(handle, writes ? S_IRUSR | S_IWUSR : S_IRUSR, [&] {
    const int quiet = open(path.c_str(), flags | O_NOATIME);
    return quiet >= 0 || errno != EPERM ? quiet : open(path.c_str(), flags);
  });
  if (!fd.ok()) return fd.error().code() == ENOENT ? Errno(ESTALE) : fd.error();

  auto opened = std::make_shared<Handle>();
  opened->fd = *std::move(fd);
  opened->level = level;
  opened->id = handle.id;
  opened->type = handle.type;
  opened->kind = handle.kind;
  if (S_ISREG(handle.type)) BypassCache(*opened);
  return opened;
}

Result<FileStatus> Tree::Examine(NodeId node, const Handle& handle) {
  TRUCE_TRY_ASSIGN(FileStatus status, Status(handle.fd.get()));
  status.attributes = Present(node, status.attributes);
  return status;
}

Result<Attributes> Tree::AttributesOf(NodeId node, const Handle& handle) {
  TRUCE_TRY_ASSIGN(const FileStatus status, Status(handle.fd.get()));
  return Present(node, status.attributes);
}

std::optional<Attributes> Tree::AttributesIfUnchanged(NodeId node) {
  if (root_kind_ != FilesystemKind::kJournaled || freshness_ != Freshness::kCached) return {};
  if (handles_.Get(node) != nullptr) return {};
  const Result<NodeTable::Location> location = nodes_.LocationOf(node);
  if (!location.ok() || location->settled_ctime == 0 || location->places.empty()) return {};
  const Place& place = location->places.front();
  const Result<HandlePtr> parent = Resolve(place.parent);
  if (!parent.ok() || location->id.device != root_device_) return {};
  const Result<FileStatus> status = Status((*parent)->fd.get(), place.name.c_str());
  if (!status.ok()) return {};
  const Attributes& found = status->attributes;
  if (found.st_dev != root_device_ || found.st_ino != location->id.inode ||
      SettledCtime(found) != location->settled_ctime) {
    return {};
  }
  return Present(node, found);
}

// Numbers from another filesystem are moved to a far part of the range, chosen by its device.
ino_t Tree::InodeNumber(dev_t device, ino_t inode) const {
  if (device == root_device_) return inode;
  return inode ^ (XXH3_64bits(&device, sizeof device) | uint64_t{1} << 63);
}

Result<Tree::Found> Tree::Find(const Handle& parent, const Place& place) {
  Fd fd(OpenPath(parent, place));
  if (!fd.valid()) return Errno::Last();
  return Adopt(std::move(fd), Level::kPath, place);
}

Result<Tree::Found> Tree::Adopt(Fd fd, Level level, std::optional<Place> place) {
  TRUCE_TRY_ASSIGN(const FileStatus status, Status(fd.get()));
  HandlePtr handle = MakeHandle(std::move(fd), level, status);
  NodeTable::Removed removed;
  const auto [node, was_nameless] = nodes_.Adopt(handle->id, ids_.LastingIdOf(handle->id),
                                                 status.attributes, std::move(place), removed);
  Close(removed);
  if (was_nameless) handles_.Unpin(node);
  if (level != Level::kPath || S_ISDIR(handle->type)) handles_.Put(node, handle);

  if (handle->id.device != root_device_) {
    const MutexLock lock(mutex_);
    NodeId& top = submounts_[handle->id.device].top;
    if (top == 0) nodes_.Reference(top = node);
  }
  return Found{{node, Present(node, status.attributes), ids_.GenerationOf(node)},
               std::move(handle)};
}

void Tree::NoteRemoved(const Found& found, const Place& place) {
  const NodeId node = found.entry.node;
  NodeTable::Removed removed;
  {
    // Pin the handle first, so that the node is never without both a name and a handle.
    const MutexLock lock(removing_);
    if (found.handle != nullptr) handles_.Pin(node, found.handle);
    const bool has_name = nodes_.RemoveName(node, place, removed);
    if (has_name && found.entry.attributes.st_nlink > 1) handles_.Unpin(node);
  }
  Close(removed);
}

void Tree::NoteMoved(const Found& found, const Place& from, const Place& to) {
  NodeTable::Removed removed;
  nodes_.MoveName(found.entry.node, from, to, removed);
  Close(removed);
}

Result<Entry> Tree::FindById(NodeId node) {
  if (nodes_.Reference(node)) {
    const Result<HandlePtr> handle = Resolve(node);
    const Result<Attributes> attributes =
        handle.ok() ? AttributesOf(node, **handle) : handle.error();
    if (attributes.ok() && attributes->st_nlink > 0) {
      return Entry{node, *attributes, ids_.GenerationOf(node)};
    }
    Forget(node, 1);
  }
  TRUCE_TRY_ASSIGN(Fd fd, ids_.Open(node));
  TRUCE_TRY_ASSIGN(const FileStatus status, Status(fd.get()));
  // ext4 treats generation 0 as matching any file, so compute the found file's id and compare it.
  if (status.attributes.st_nlink == 0 ||
      ids_.LastingIdOf(Identify(fd.get(), status, root_kind_)) != node) {
    return Errno(ESTALE);
  }
  if (S_ISDIR(status.attributes.st_mode)) TRUCE_TRY(CheckInsideStore(fd.get()));
  TRUCE_TRY_ASSIGN(const Found found, Adopt(std::move(fd), Level::kPath, std::nullopt));
  handles_.Put(found.entry.node, found.handle);
  return found.entry;
}

Result<Entry> Tree::FindParent(NodeId directory) {
  if (directory == kRootNode) return FindById(kRootNode);
  TRUCE_TRY_ASSIGN(const HandlePtr child, Resolve(directory));
  Fd parent(openat(child->fd.get(), "..", O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!parent.valid()) return Errno::Last();
  TRUCE_TRY(CheckInsideStore(parent.get()));
  TRUCE_TRY_ASSIGN(const Found found, Adopt(std::move(parent), Level::kPath, std::nullopt));
  return found.entry;
}

void Tree::Forget(NodeId node, uint64_t references) {
  NodeTable::Removed removed;
  nodes_.Forget(node, references, removed);
  Close(removed);
}

std::vector<NodeId> Tree::Filesystems() const {
  std::vector<NodeId> tops = {kRootNode};
  const MutexLock lock(mutex_);
  for (const auto& [device, filesystem] : submounts_) {
    if (filesystem.top != 0) tops.push_back(filesystem.top);
  }
  return tops;
}

uint64_t Tree::KeyOf(const Place& place) {
  return XXH3_64bits_withSeed(place.name.data(), place.name.size(), place.parent);
}

Result<HandlePtr> Tree::Resolve(NodeId node) {
  while (true) {
    if (HandlePtr cached = handles_.Get(node)) return cached;
    TRUCE_TRY_ASSIGN(const NodeTable::Location location, nodes_.LocationOf(node));
    Errno failure(ESTALE);
    bool moved = false;
    for (const Place& place : location.places) {
      Result<HandlePtr> handle =
          ResolveAt(node, location.id, place, ResolveDirectory(place.parent));
      if (!handle.ok()) {
        failure = handle.error();
      } else if (*handle == nullptr) {
        moved = true;
      } else {
        return handle;
      }
    }
    if (moved) continue;
    if (HandlePtr pinned = handles_.Get(node)) return pinned;
    if (location.places.empty()) return ResolveById(node, location.id);
    // An open file, which may have unsaved data, must be found wherever others have moved it.
    return failure.code() == ESTALE && handles_.IsOpen(node) ? ResolveById(node, location.id)
                                                             : failure;
  }
}

// A tree can be of any depth, so this must not recurse.
Result<HandlePtr> Tree::ResolveDirectory(NodeId directory) {
  while (true) {
    std::vector<std::pair<NodeId, NodeTable::Location>> unopened;
    Result<HandlePtr> handle = handles_.Get(directory);
    for (NodeId node = directory; handle.ok() && *handle == nullptr;) {
      Result<NodeTable::Location> location = nodes_.LocationOf(node);
      if (!location.ok()) {
        handle = location.error();
      } else if (location->places.empty()) {
        handle = handles_.Get(node);  // It may have been removed, and pinned, just now.
        if (*handle == nullptr) handle = ResolveById(node, location->id);
      } else {
        unopened.emplace_back(node, *std::move(location));
        node = unopened.back().second.places.front().parent;
        handle = handles_.Get(node);
      }
    }
    bool moved = false;
    for (; !unopened.empty() && !moved; unopened.pop_back()) {
      const auto& [node, location] = unopened.back();
      handle = ResolveAt(node, location.id, location.places.front(), handle);
      moved = handle.ok() && *handle == nullptr;
    }
    if (!moved) return handle;
  }
}

Result<HandlePtr> Tree::ResolveById(NodeId node, const FileId& id) {
  TRUCE_TRY_ASSIGN(Fd fd, ids_.Open(node));
  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(fd.get(), Freshness::kCached));
  HandlePtr handle = MakeHandle(std::move(fd), Level::kPath, status);
  if (handle->id != id) return Errno(ESTALE);
  handles_.Put(node, handle);
  return handle;
}

// Climbs to the first ancestor that is in the node table, as those are known to be in the store.
Errno Tree::CheckInsideStore(int directory) {
  Fd climbed;
  for (FileId below;;) {
    TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(directory, Freshness::kCached));
    const FileId id = Identify(directory, status, FilesystemKindOf(directory));
    if (nodes_.Contains(id)) return kOk;
    if (std::exchange(below, id) == id) return Errno(ESTALE);  // Reached "/".
    climbed.Reset(openat(directory, "..", O_PATH | O_DIRECTORY | O_CLOEXEC));
    if (!climbed.valid()) return Errno(ESTALE);
    directory = climbed.get();
  }
}

Result<HandlePtr> Tree::ResolveAt(NodeId node, const FileId& id, const Place& place,
                                  const Result<HandlePtr>& parent) {
  const auto guard = LockName(place);
  if (!nodes_.HasName(node, place)) return HandlePtr();
  TRUCE_TRY(parent.error());

  Result<Fd> fd = OpenAsOwner(**parent, S_IXUSR, [&] { return OpenPath(**parent, place); });
  if (!fd.ok()) return fd.error().code() == ENOENT ? Errno(ESTALE) : fd.error();
  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(fd->get(), Freshness::kCached));
  HandlePtr handle = MakeHandle(*std::move(fd), Level::kPath, status);
  if (handle->id != id) return Errno(ESTALE);
  handles_.Put(node, handle);
  return handle;
}

// A program may write to a file that it created read-only, as git does, or take its permissions
// away before the data is written back. A daemon without privileges has to widen the mode for a
// moment to open the file.
Result<Fd> Tree::OpenAsOwner(const Handle& guarded, mode_t bits, absl::FunctionRef<int()> open) {
  Fd fd(open());
  if (fd.valid()) return fd;
  if (errno != EACCES) return Errno::Last();

  const std::unique_lock lock(temporary_modes_);
  TRUCE_TRY_ASSIGN(const FileStatus status, StatusOf(guarded.fd.get(), Freshness::kCached));
  const mode_t mode = status.attributes.st_mode & ALLPERMS;
  const std::string path = guarded.Path();
  if (status.attributes.st_uid != geteuid() || chmod(path.c_str(), mode | bits) != 0) {
    return Errno(EACCES);
  }
  fd.Reset(open());
  const Errno opened = Errno::Of(fd.get());
  TRUCE_TRY(Errno::Of(chmod(path.c_str(), mode)));
  TRUCE_TRY(opened);
  return fd;
}

Result<FileStatus> Tree::Status(int fd, const char* name) {
  const auto modes = LockModes();
  return StatusOf(fd, freshness_, name);
}

HandlePtr Tree::MakeHandle(Fd fd, Level level, const FileStatus& status) {
  auto handle = std::make_shared<Handle>();
  handle->kind = root_kind_;
  if (const dev_t device = status.attributes.st_dev; device != root_device_) {
    const MutexLock lock(mutex_);
    const auto [known, is_new] = submounts_.try_emplace(device);
    if (is_new) known->second.kind = FilesystemKindOf(fd.get());
    handle->kind = known->second.kind;
  }
  handle->id = Identify(fd.get(), status, handle->kind);
  handle->fd = std::move(fd);
  handle->level = level;
  handle->type = status.attributes.st_mode & S_IFMT;
  if (level != Level::kPath) BypassCache(*handle);
  return handle;
}

Attributes Tree::Present(NodeId node, Attributes attributes) {
  attributes.st_ino = InodeNumber(attributes.st_dev, attributes.st_ino);
  attributes.st_dev = 0;
  if (const auto mask = nodes_.NoteSeen(node, SettledCtime(attributes))) {
    mask->Apply(attributes);
  }
  shown_ctimes_.Apply(attributes);
  return attributes;
}

void Tree::Close(const NodeTable::Removed& removed) {
  // A node with a lasting id may be looked up again meanwhile. It then keeps its handle.
  for (const NodeId node : removed) handles_.Erase(node, [&] { return nodes_.Contains(node); });
}

}  // namespace truce
