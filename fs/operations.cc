// The handlers for names, directories and attributes.

#include "fs/operations.h"

#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "base/blocking.h"

namespace truce {
namespace {

void ReplyEntry(fuse_req_t request, const Result<Entry>& entry) {
  if (!entry.ok()) return Reply(request, entry.error());
  Filesystem& filesystem = FilesystemOf(request);
  const fuse_entry_param parameters = EntryParameters(filesystem, *entry);
  if (fuse_reply_entry(request, &parameters) != 0) filesystem.Forget(entry->node, 1);
}

void ReplyAttributes(fuse_req_t request, NodeId node, const Result<Attributes>& attributes) {
  if (!attributes.ok()) return Reply(request, attributes.error());
  const CacheTimeouts timeouts = FilesystemOf(request).revalidator().TimeoutsOf(node, *attributes);
  fuse_reply_attr(request, &*attributes, timeouts.attributes);
}

// A request with a buffer size of 0 asks for the size of the value.
void ReplyXattr(fuse_req_t request, size_t room, const Result<std::string>& value) {
  if (!value.ok()) return Reply(request, value.error());
  if (room == 0) {
    fuse_reply_xattr(request, value->size());
  } else if (value->size() > room) {
    Reply(request, Errno(ERANGE));
  } else {
    fuse_reply_buf(request, value->data(), value->size());
  }
}

void Init(void* context, fuse_conn_info* connection) {
  constexpr unsigned kWanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_DONT_MASK |
                               FUSE_CAP_POSIX_ACL | FUSE_CAP_PARALLEL_DIROPS |
                               FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
                               FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_IOCTL_DIR;
  connection->want = connection->capable & kWanted;
  connection->max_write = static_cast<Filesystem*>(context)->largest_transfer().count();
  connection->max_background = 48;
}

void Lookup(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Filesystem& filesystem = FilesystemOf(request);
  const Result<Entry> entry = filesystem.Lookup(parent, name);
  if (entry.error() != Errno(ENOENT)) return ReplyEntry(request, entry);
  const fuse_entry_param missing{.entry_timeout = filesystem.revalidator().missing_name_timeout()};
  fuse_reply_entry(request, &missing);
}

void Forget(fuse_req_t request, fuse_ino_t node, uint64_t lookups) {
  FilesystemOf(request).Forget(node, lookups);
  fuse_reply_none(request);
}

void ForgetMany(fuse_req_t request, size_t count, fuse_forget_data* nodes) {
  for (const fuse_forget_data& node : std::span(nodes, count)) {
    FilesystemOf(request).Forget(node.ino, node.nlookup);
  }
  fuse_reply_none(request);
}

void GetAttributes(fuse_req_t request, fuse_ino_t node, fuse_file_info* /*info*/) {
  ReplyAttributes(request, node, FilesystemOf(request).GetAttributes(node));
}

AttributeChanges DecodeChanges(const Attributes& values, int fields) {
  const auto has = [fields](int field) { return (fields & field) != 0; };
  constexpr timespec kNow{.tv_nsec = UTIME_NOW};
  AttributeChanges changes;
  if (has(FUSE_SET_ATTR_MODE)) changes.mode = values.st_mode & ALLPERMS;
  if (has(FUSE_SET_ATTR_UID)) changes.uid = values.st_uid;
  if (has(FUSE_SET_ATTR_GID)) changes.gid = values.st_gid;
  if (has(FUSE_SET_ATTR_SIZE)) changes.size = values.st_size;
  if (has(FUSE_SET_ATTR_ATIME))
    changes.atime = has(FUSE_SET_ATTR_ATIME_NOW) ? kNow : values.st_atim;
  if (has(FUSE_SET_ATTR_MTIME))
    changes.mtime = has(FUSE_SET_ATTR_MTIME_NOW) ? kNow : values.st_mtim;
  return changes;
}

void SetAttributes(fuse_req_t request, fuse_ino_t node, Attributes* values, int fields,
                   fuse_file_info* info) {
  Filesystem& filesystem = FilesystemOf(request);
  AttributeChanges changes = DecodeChanges(*values, fields);
  if (changes.size && info != nullptr) {
    OpenFile& open = OpenFileOf(info);
    changes.size = open.file.SizeForTruncation(open, *changes.size);
    if (!changes.size) return GetAttributes(request, node, info);
  }
  // A request with no fields is chown(-1, -1). It clears setuid bits too, but the kernel has not
  // checked that the caller owns the file.
  if (((fields & FUSE_SET_ATTR_KILL_SUID) != 0 || fields == 0) && !changes.mode) {
    const Result<Attributes> stored = filesystem.store().GetAttributes(node);
    if (!stored.ok()) return Reply(request, stored.error());
    const uid_t caller = fuse_req_ctx(request)->uid;
    const bool allowed = fields != 0 || caller == 0 || caller == stored->st_uid;
    const mode_t mode = WithoutSetId(request, *stored);
    if (allowed && !S_ISDIR(stored->st_mode) && mode != (stored->st_mode & ALLPERMS)) {
      changes.mode = mode;
    }
  }
  ReplyAttributes(request, node, filesystem.SetAttributes(node, changes));
}

void ReadLink(fuse_req_t request, fuse_ino_t node) {
  const Result<std::string> target = FilesystemOf(request).store().ReadLink(node);
  if (!target.ok()) return Reply(request, target.error());
  fuse_reply_readlink(request, target->c_str());
}

void MakeNode(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode, dev_t device) {
  NewNode what = NewNodeFor(request, mode);
  what.device = device;
  ReplyEntry(request, FilesystemOf(request).Create(parent, name, what));
}

void MakeDirectory(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
  MakeNode(request, parent, name, S_IFDIR | mode, 0);
}

void MakeSymlink(fuse_req_t request, const char* target, fuse_ino_t parent, const char* name) {
  NewNode what = NewNodeFor(request, S_IFLNK | ACCESSPERMS);
  what.umask = 0;
  what.target = target;
  ReplyEntry(request, FilesystemOf(request).Create(parent, name, what));
}

void Link(fuse_req_t request, fuse_ino_t node, fuse_ino_t parent, const char* name) {
  ReplyEntry(request, FilesystemOf(request).Link(node, parent, name));
}

void Unlink(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Reply(request, FilesystemOf(request).store().Unlink(parent, name));
}

void RemoveDirectory(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Reply(request, FilesystemOf(request).store().RemoveDirectory(parent, name));
}

void Rename(fuse_req_t request, fuse_ino_t parent, const char* name, fuse_ino_t new_parent,
            const char* new_name, unsigned flags) {
  RenameMode mode = RenameMode::kReplace;
  if (flags == RENAME_NOREPLACE) {
    mode = RenameMode::kNoReplace;
  } else if (flags == RENAME_EXCHANGE) {
    mode = RenameMode::kExchange;
  } else if (flags == RENAME_WHITEOUT) {
    mode = RenameMode::kWhiteout;
  } else if (flags == (RENAME_WHITEOUT | RENAME_NOREPLACE)) {
    mode = RenameMode::kWhiteoutNoReplace;
  } else if (flags != 0) {
    return Reply(request, Errno(EINVAL));
  }
  Reply(request, FilesystemOf(request).Rename(parent, name, new_parent, new_name, mode));
}

// Null if the store needs no state for the listing.
OpenListing* ListingOf(const fuse_file_info* info) {
  return reinterpret_cast<OpenListing*>(info->fh);
}

void OpenDirectory(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  Filesystem& filesystem = FilesystemOf(request);
  const Result<bool> unchanged = filesystem.OpenDirectory(
      node, IsOwnThread(fuse_req_ctx(request)->pid) ? O_NOATIME : info->flags);
  if (!unchanged.ok()) return Reply(request, unchanged.error());
  info->cache_readdir = !filesystem.shared();
  info->keep_cache = *unchanged;
  info->fh = reinterpret_cast<uintptr_t>(filesystem.store().StartListing(node).release());
  if (OpenListing* listing = ListingOf(info); fuse_reply_open(request, info) != 0) delete listing;
}

void ReleaseDirectory(fuse_req_t request, fuse_ino_t /*node*/, fuse_file_info* info) {
  delete ListingOf(info);
  Reply(request, kOk);
}

template <Listing kListing>
void ReadDirectory(fuse_req_t request, fuse_ino_t node, size_t room, off_t offset,
                   fuse_file_info* info) {
  Filesystem& filesystem = FilesystemOf(request);
  const auto buffer = std::make_unique_for_overwrite<char[]>(room);
  size_t used = 0;
  std::vector<NodeId> counted;
  // Returns the size of the record, and writes it only if `space` is enough.
  const auto encode = [&](const ListedName& name, size_t space) {
    char* at = buffer.get() + used;
    if (kListing == Listing::kNames) {
      return fuse_add_direntry(request, at, space, name.name.data(), &name.entry.attributes,
                               name.next);
    }
    const fuse_entry_param entry =
        space == 0 ? fuse_entry_param{} : EntryParameters(filesystem, name.entry);
    return fuse_add_direntry_plus(request, at, space, name.name.data(), &entry, name.next);
  };
  const auto fits = [&](const ListedName& name) { return encode(name, 0) <= room - used; };
  const auto add = [&](const ListedName& name) {
    used += encode(name, room - used);
    if (name.entry.node != 0) counted.push_back(name.entry.node);
  };
  const Errno outcome = filesystem.List(node, ListingOf(info), offset, kListing, fits, add);
  if (!outcome.ok()) return Reply(request, outcome);
  if (fuse_reply_buf(request, buffer.get(), used) == 0) return;
  for (const NodeId lost : counted) filesystem.Forget(lost, 1);
}

void SyncDirectory(fuse_req_t request, fuse_ino_t node, int /*data_only*/,
                   fuse_file_info* /*info*/) {
  BlockingWatch::AboutToBlock();
  Reply(request, FilesystemOf(request).store().Sync(node));
}

void Space(fuse_req_t request, fuse_ino_t node) {
  const Result<struct statvfs> space = FilesystemOf(request).Space(node);
  if (!space.ok()) return Reply(request, space.error());
  fuse_reply_statfs(request, &*space);
}

// Setting the access ACL is a chmod, which clears setgid unless the caller is in the file's group.
Errno ClearSetGidAfterAcl(fuse_req_t request, NodeId node) {
  if (fuse_req_ctx(request)->uid == 0) return kOk;
  Filesystem& filesystem = FilesystemOf(request);
  TRUCE_TRY_ASSIGN(const Attributes stored, filesystem.store().GetAttributes(node));
  if ((stored.st_mode & S_ISGID) == 0 || CallerIsIn(request, stored.st_gid)) return kOk;
  return filesystem.SetAttributes(node, {.mode = stored.st_mode & ALLPERMS & ~S_ISGID}).error();
}

void SetXattr(fuse_req_t request, fuse_ino_t node, const char* name, const char* value, size_t size,
              int flags) {
  Filesystem& filesystem = FilesystemOf(request);
  const Errno outcome = filesystem.ChangeMetadata(node, [&] {
    Store& store = filesystem.store();
    return store.ChargeTo(CallerOf(request), [&] {
      return store.SetXattr(node, name, {value, size}, flags);
    });
  });
  const bool set_acl = outcome.ok() && std::string_view(name) == "system.posix_acl_access";
  Reply(request, set_acl ? ClearSetGidAfterAcl(request, node) : outcome);
}

void GetXattr(fuse_req_t request, fuse_ino_t node, const char* name, size_t room) {
  ReplyXattr(request, room, FilesystemOf(request).store().GetXattr(node, name));
}

std::string WithoutTrustedNames(std::string_view names) {
  std::string kept;
  while (!names.empty()) {
    const std::string_view name = names.substr(0, std::min(names.find('\0'), names.size() - 1) + 1);
    if (!name.starts_with("trusted.")) kept += name;
    names.remove_prefix(name.size());
  }
  return kept;
}

void ListXattrs(fuse_req_t request, fuse_ino_t node, size_t room) {
  Result<std::string> names = FilesystemOf(request).store().ListXattrs(node);
  if (names.ok() && fuse_req_ctx(request)->uid != 0) *names = WithoutTrustedNames(*names);
  ReplyXattr(request, room, names);
}

void RemoveXattr(fuse_req_t request, fuse_ino_t node, const char* name) {
  Filesystem& filesystem = FilesystemOf(request);
  const auto remove = [&] { return filesystem.store().RemoveXattr(node, name); };
  Reply(request, filesystem.ChangeMetadata(node, remove));
}

fuse_lowlevel_ops AllOperations() {
  fuse_lowlevel_ops operations{};
  operations.init = Init;
  operations.lookup = Lookup;
  operations.forget = Forget;
  operations.forget_multi = ForgetMany;
  operations.getattr = GetAttributes;
  operations.setattr = SetAttributes;
  operations.readlink = ReadLink;
  operations.mknod = MakeNode;
  operations.mkdir = MakeDirectory;
  operations.symlink = MakeSymlink;
  operations.link = Link;
  operations.unlink = Unlink;
  operations.rmdir = RemoveDirectory;
  operations.rename = Rename;
  operations.opendir = OpenDirectory;
  operations.releasedir = ReleaseDirectory;
  operations.readdir = ReadDirectory<Listing::kNames>;
  operations.readdirplus = ReadDirectory<Listing::kEntries>;
  operations.fsyncdir = SyncDirectory;
  operations.statfs = Space;
  operations.setxattr = SetXattr;
  operations.getxattr = GetXattr;
  operations.listxattr = ListXattrs;
  operations.removexattr = RemoveXattr;
  AddDataOperations(operations);
  return operations;
}

}  // namespace

const fuse_lowlevel_ops& Operations() {
  static const fuse_lowlevel_ops operations = AllOperations();
  return operations;
}

bool CallerIsIn(fuse_req_t request, gid_t group) {
  if (fuse_req_ctx(request)->gid == group) return true;
  std::vector<gid_t> groups(std::max(fuse_req_getgroups(request, 0, nullptr), 0));
  const int count = fuse_req_getgroups(request, static_cast<int>(groups.size()), groups.data());
  groups.resize(std::clamp<int64_t>(count, 0, std::ssize(groups)));
  return std::ranges::find(groups, group) != groups.end();
}

mode_t WithoutSetId(fuse_req_t request, const Attributes& file) {
  const mode_t mode = file.st_mode & ALLPERMS & ~S_ISUID;
  // Without the group's execute bit, setgid grants nothing, and a member of the group keeps it.
  const bool keeps_setgid = (mode & S_ISGID) == 0 ||
                            ((mode & S_IXGRP) == 0 &&
                             (fuse_req_ctx(request)->uid == 0 || CallerIsIn(request, file.st_gid)));
  return keeps_setgid ? mode : mode & ~S_ISGID;
}

bool IsOwnThread(pid_t thread) { return syscall(SYS_tgkill, getpid(), thread, 0) == 0; }

NewNode NewNodeFor(fuse_req_t request, mode_t mode) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  return {.mode = mode, .umask = caller.umask, .uid = caller.uid, .gid = caller.gid};
}

fuse_entry_param EntryParameters(const Filesystem& filesystem, const Entry& entry) {
  const CacheTimeouts timeouts = filesystem.revalidator().TimeoutsOf(entry.node, entry.attributes);
  return {.ino = entry.node,
          .generation = entry.generation,
          .attr = entry.attributes,
          .attr_timeout = timeouts.attributes,
          .entry_timeout = timeouts.name};
}

}  // namespace truce
