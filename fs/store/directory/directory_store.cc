#include "fs/store/directory/directory_store.h"

#include <absl/cleanup/cleanup.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "fs/store/arguments.h"
#include "fs/store/directory/caller.h"

namespace truce {
namespace {

int64_t DescriptorLimit() {
  rlimit limit{.rlim_cur = 1024};
  getrlimit(RLIMIT_NOFILE, &limit);
  return static_cast<int64_t>(std::min<rlim_t>(limit.rlim_cur, 1 << 20));
}

// The name leaves out the device number, which may change at each boot.
std::filesystem::path CtimesFileOf(const FileId& root, const StoreOptions& options) {
  if (options.cache_directory.empty() || options.shared) return {};
  return fmt::format("{}/ctimes/{:x}-{:x}", options.cache_directory, root.inode, root.generation);
}

unsigned FlagsOf(RenameMode mode) {
  if (mode == RenameMode::kExchange) return RENAME_EXCHANGE;
  return (Replaces(mode) ? 0 : RENAME_NOREPLACE) | (LeavesWhiteout(mode) ? RENAME_WHITEOUT : 0);
}

// Sets `file` if the node is a regular file.
Errno MakeNode(int parent, const char* name, const NewNode& what, Fd& file) {
  const mode_t permissions = what.mode & ALLPERMS;
  switch (what.mode & S_IFMT) {
    case S_IFREG:
      file.Reset(
          openat(parent, name, O_CREAT | O_EXCL | O_RDWR | O_NOATIME | O_CLOEXEC, permissions));
      return Errno::Of(file.get());
    case S_IFDIR:
      return Errno::Of(mkdirat(parent, name, permissions));
    case S_IFLNK:
      return Errno::Of(symlinkat(std::string(what.target).c_str(), parent, name));
    default:
      return Errno::Of(mknodat(parent, name, what.mode, what.device));
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> DirectoryStore::Make(const std::string& path,
                                                            const StoreOptions& options) {
  auto root = std::make_shared<Handle>();
  root->fd.Reset(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!root->fd.valid()) return ErrnoError("cannot open the store {}", path);
  if (access(root->Path().c_str(), F_OK) != 0) {
    return Error("cannot open the store {}: /proc is not mounted", path);
  }
  const Result<FileStatus> status = StatusOf(root->fd.get(), Freshness::kCached);
  if (!status.ok()) {
    return Error("cannot examine the store {}: {}", path, ErrnoText(status.error().code()));
  }
  fcntl(root->fd.get(), F_SETFL, O_NOATIME);  // Fails harmlessly unless we own the directory.
  root->level = Level::kRead;
  root->type = S_IFDIR;
  root->kind = FilesystemKindOf(root->fd.get());
  root->id = Identify(root->fd.get(), *status, root->kind);
  return std::make_unique<DirectoryStore>(std::move(root), options, DescriptorLimit());
}

DirectoryStore::DirectoryStore(HandlePtr root, const StoreOptions& options,
                               int64_t descriptor_limit)
    : read_only_(options.read_only),
      shared_(options.shared),
      user_(geteuid()),
      ctimes_file_(CtimesFileOf(root->id, options)),
      listings_left_(descriptor_limit / 8),
      tree_(std::move(root), shared_ ? Freshness::kFromServer : Freshness::kCached,
            descriptor_limit),
      drop_behind_(DropBehind::Through::kKernel, std::min(options.memory / 2, MiB(8)),
                   std::clamp<size_t>(descriptor_limit / 8, 2, 256)) {
  tree_.shown_ctimes().SetLimit(options.memory / 4);
  if (!ctimes_file_.empty()) tree_.shown_ctimes().Load(ctimes_file_);
}

DirectoryStore::~DirectoryStore() {
  if (!ctimes_file_.empty() && !read_only_) tree_.shown_ctimes().Save(ctimes_file_);
}

Result<Entry> DirectoryStore::Lookup(NodeId parent, std::string_view name) {
  // A caller that follows outside changes holds no reference, and the kernel may forget the parent.
  if (!tree_.nodes().Reference(parent)) return Errno(ESTALE);
  const absl::Cleanup forget = [&] { Forget(parent, 1); };
  const Place place{parent, std::string(name)};
  TRUCE_TRY_ASSIGN(const HandlePtr directory, ParentOf(place));
  // NFS trusts the names that it has cached until it sees the directory change.
  if (shared_ && directory->kind == FilesystemKind::kNfs) {
    TRUCE_TRY(tree_.AttributesOf(parent, *directory).error());
  }
  const auto guard = tree_.LockName(place);
  TRUCE_TRY_ASSIGN(const Tree::Found found, tree_.Find(*directory, place));
  return found.entry;
}

void DirectoryStore::Forget(NodeId node, uint64_t references) { tree_.Forget(node, references); }

Result<Entry> DirectoryStore::Create(NodeId parent, std::string_view name, const NewNode& what) {
  TRUCE_TRY(CheckWritable());
  const Place place{parent, std::string(name)};
  TRUCE_TRY_ASSIGN(const HandlePtr directory, ParentOf(place));
  const auto guard = tree_.LockName(place);
  Fd file;
  TRUCE_TRY(CreateAsCaller(
      what, [&] { return MakeNode(directory->fd.get(), place.name.c_str(), what, file); }));
  TRUCE_TRY_ASSIGN(const Tree::Found made,
                   file.valid() ? tree_.Adopt(std::move(file), Level::kReadWrite, place)
                                : tree_.Find(*directory, place));
  return made.entry;
}

Result<Entry> DirectoryStore::CreateUnnamed(NodeId parent, const NewNode& what) {
  TRUCE_TRY(CheckWritable());
  TRUCE_TRY(CheckRegular(what.mode));
  TRUCE_TRY_ASSIGN(const HandlePtr directory, tree_.HandleOf(parent));
  Fd file;
  TRUCE_TRY(CreateAsCaller(what, [&] {
    file.Reset(openat(directory->fd.get(), ".", O_TMPFILE | O_RDWR | O_NOATIME | O_CLOEXEC,
                      what.mode & ALLPERMS));
    return Errno::Of(file.get());
  }));
  TRUCE_TRY_ASSIGN(const Tree::Found made,
                   tree_.Adopt(std::move(file), Level::kReadWrite, std::nullopt));
  tree_.handles().Pin(made.entry.node, made.handle);
  return made.entry;
}

Result<Entry> DirectoryStore::Link(NodeId node, NodeId parent, std::string_view name) {
  TRUCE_TRY(CheckWritable());
  const Place place{parent, std::string(name)};
  TRUCE_TRY_ASSIGN(const HandlePtr directory, ParentOf(place));
  TRUCE_TRY_ASSIGN(const HandlePtr file, tree_.HandleOf(node));
  const auto guard = tree_.LockName(place);
  // AT_SYMLINK_FOLLOW follows only the /proc link to our descriptor, even if the file is a symlink.
  TRUCE_TRY(Errno::Of(linkat(AT_FDCWD, file->Path().c_str(), directory->fd.get(),
                             place.name.c_str(), AT_SYMLINK_FOLLOW)));
  TRUCE_TRY_ASSIGN(const Tree::Found linked, tree_.Find(*directory, place));
  return linked.entry;
}

Errno DirectoryStore::Unlink(NodeId parent, std::string_view name) {
  return Remove({parent, std::string(name)}, 0);
}

Errno DirectoryStore::RemoveDirectory(NodeId parent, std::string_view name) {
  return Remove({parent, std::string(name)}, AT_REMOVEDIR);
}

Errno DirectoryStore::Rename(NodeId parent, std::string_view name, NodeId new_parent,
                             std::string_view new_name, RenameMode mode) {
  TRUCE_TRY(CheckWritable());
  const Place from{parent, std::string(name)};
  const Place to{new_parent, std::string(new_name)};
  TRUCE_TRY_ASSIGN(const HandlePtr from_directory, ParentOf(from));
  TRUCE_TRY_ASSIGN(const HandlePtr to_directory, ParentOf(to));
  TRUCE_TRY(OrderDataBeforeRename(*from_directory, from));
  if (mode == RenameMode::kExchange) TRUCE_TRY(OrderDataBeforeRename(*to_directory, to));

  Result<Tree::Found> moved = Errno(ENOENT);
  Result<Tree::Found> other = Errno(ENOENT);
  const absl::Cleanup forget = [&] {
    if (moved.ok()) Forget(moved->entry.node, 1);
    if (other.ok()) Forget(other->entry.node, 1);
  };
  const auto guard = tree_.LockNames(from, to);
  moved = tree_.Find(*from_directory, from);
  TRUCE_TRY(moved.error());
  other = tree_.Find(*to_directory, to);
  if (other.error().code() != ENOENT) TRUCE_TRY(other.error());
  if (other.ok() && Replaces(mode)) PrepareToRemove(*other);

  const auto rename = [&] {
    return Errno::Of(renameat2(from_directory->fd.get(), from.name.c_str(), to_directory->fd.get(),
                               to.name.c_str(), FlagsOf(mode)));
  };
  const User owner{moved->entry.attributes.st_uid, moved->entry.attributes.st_gid};
  TRUCE_TRY(LeavesWhiteout(mode) ? RunAs(owner, rename) : rename());
  if (other.ok() && other->entry.node == moved->entry.node) return kOk;  // Both names stay.
  tree_.NoteMoved(*moved, from, to);
  if (other.ok() && mode == RenameMode::kExchange) {
    tree_.NoteMoved(*other, to, from);
  } else if (other.ok()) {
    tree_.NoteRemoved(*other, to);
  }
  return kOk;
}

Result<HandlePtr> DirectoryStore::ParentOf(const Place& place) {
  TRUCE_TRY(CheckName(place.name));
  TRUCE_TRY_ASSIGN(HandlePtr parent, tree_.HandleOf(place.parent));
  TRUCE_TRY(CheckDirectory(parent->type));
  return parent;
}

Errno DirectoryStore::Remove(const Place& place, int flags) {
  TRUCE_TRY(CheckWritable());
  TRUCE_TRY_ASSIGN(const HandlePtr directory, ParentOf(place));
  Result<Tree::Found> victim = Errno(ENOENT);
  // Freeing a large file is slow, so drop the reference after the name's lock is released.
  const absl::Cleanup forget = [&] {
    if (victim.ok()) Forget(victim->entry.node, 1);
  };
  const auto guard = tree_.LockName(place);
  victim = tree_.Find(*directory, place);
  TRUCE_TRY(victim.error());
  PrepareToRemove(*victim);
  TRUCE_TRY(Errno::Of(unlinkat(directory->fd.get(), place.name.c_str(), flags)));
  tree_.NoteRemoved(*victim, place);
  return kOk;
}

// A network filesystem renames a removed file that is still open to a hidden name, which would keep
// its directory from being removed. So there we close our handle first, unless a program has the
// file open.
void DirectoryStore::PrepareToRemove(Tree::Found& victim) {
  const bool may_hide = victim.handle->kind == FilesystemKind::kNfs ||
                        (shared_ && victim.handle->kind == FilesystemKind::kRemote);
  if (may_hide && S_ISREG(victim.handle->type) && tree_.handles().Release(victim.entry.node)) {
    victim.handle.reset();
  }
}

Errno DirectoryStore::OrderDataBeforeRename(const Handle& parent, const Place& place) {
  Result<Tree::Found> found = Errno(ENOENT);
  {
    const auto guard = tree_.LockName(place);
    found = tree_.Find(parent, place);
  }
  TRUCE_TRY(found.error());
  const absl::Cleanup forget = [&] { Forget(found->entry.node, 1); };
  if (!S_ISREG(found->handle->type)) return kOk;
  TRUCE_TRY(FinishWrites(found->handle->id));
  if (found->handle->kind != FilesystemKind::kOther) return kOk;
  // If we cannot open the file, we cannot have written to it, so there is nothing to sync.
  const Result<HandlePtr> file = tree_.HandleOf(found->entry.node, Level::kRead);
  return file.ok() ? Errno::Of(fdatasync((*file)->fd.get())) : kOk;
}

}  // namespace truce
