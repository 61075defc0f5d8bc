#include "fs/flag_ioctls.h"

#include <linux/fs.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "fs/operations.h"

namespace truce {
namespace {

// FS_IOC_FSGETXATTR has other numbers for some of the same flags.
struct FlagNumbers {
  uint32_t flag;
  uint32_t xflag;
};
constexpr std::array kFlagNumbers = {
    FlagNumbers{FS_SYNC_FL, FS_XFLAG_SYNC},       FlagNumbers{FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE},
    FlagNumbers{FS_APPEND_FL, FS_XFLAG_APPEND},   FlagNumbers{FS_NODUMP_FL, FS_XFLAG_NODUMP},
    FlagNumbers{FS_NOATIME_FL, FS_XFLAG_NOATIME},
};

fsxattr ExtendedFormOf(uint32_t flags) {
  fsxattr extended{};
  for (const auto [flag, xflag] : kFlagNumbers) {
    if ((flags & flag) != 0) extended.fsx_xflags |= xflag;
  }
  return extended;
}

// Returns `flags`, with those that an fsxattr can express taken from `wanted`.
Result<uint32_t> ApplyExtendedForm(uint32_t flags, fsxattr wanted) {
  for (const auto [flag, xflag] : kFlagNumbers) {
    flags = (wanted.fsx_xflags & xflag) != 0 ? flags | flag : flags & ~flag;
    wanted.fsx_xflags &= ~xflag;
  }
  if ((wanted.fsx_xflags | wanted.fsx_extsize | wanted.fsx_projid | wanted.fsx_cowextsize) != 0) {
    return Errno(EOPNOTSUPP);
  }
  return flags;
}

Errno ChangeFlags(fuse_req_t request, NodeId node, bool extended, std::string_view in) {
  Filesystem& filesystem = FilesystemOf(request);
  TRUCE_TRY_ASSIGN(const uint32_t before, filesystem.store().GetFlags(node));
  uint32_t wanted = 0;
  if (in.size() < (extended ? sizeof(fsxattr) : sizeof wanted)) return Errno(EINVAL);
  if (extended) {
    fsxattr form{};
    std::memcpy(&form, in.data(), sizeof form);
    TRUCE_TRY_ASSIGN(wanted, ApplyExtendedForm(before, form));
  } else {
    std::memcpy(&wanted, in.data(), sizeof wanted);
  }
  // Before Linux 5.13 the kernel passes these requests on without checking the caller.
  if (const uid_t caller = fuse_req_ctx(request)->uid; caller != 0) {
    TRUCE_TRY_ASSIGN(const Attributes stored, filesystem.store().GetAttributes(node));
    if (caller != stored.st_uid || ((before ^ wanted) & kProtectingFlags) != 0) return Errno(EPERM);
  }
  return filesystem.SetFlags(node, wanted);
}

void ReplyFlags(fuse_req_t request, NodeId node, bool extended, size_t room) {
  const Result<uint32_t> flags = FilesystemOf(request).store().GetFlags(node);
  if (!flags.ok()) return Reply(request, flags.error());
  if (extended) {
    const fsxattr form = ExtendedFormOf(*flags);
    fuse_reply_ioctl(request, 0, &form, std::min(room, sizeof form));
  } else {
    fuse_reply_ioctl(request, 0, &*flags, std::min(room, sizeof *flags));
  }
}

}  // namespace

bool ServeFlagsIoctl(fuse_req_t request, fuse_ino_t node, unsigned command, std::string_view in,
                     size_t out_size) {
  if (command == FS_IOC_GETFLAGS || command == FS_IOC_FSGETXATTR) {
    ReplyFlags(request, node, command == FS_IOC_FSGETXATTR, out_size);
    return true;
  }
  if (command != FS_IOC_SETFLAGS && command != FS_IOC_FSSETXATTR) return false;
  if (const Errno changed = ChangeFlags(request, node, command == FS_IOC_FSSETXATTR, in);
      !changed.ok()) {
    Reply(request, changed);
  } else {
    fuse_reply_ioctl(request, 0, nullptr, 0);
  }
  return true;
}

}  // namespace truce
