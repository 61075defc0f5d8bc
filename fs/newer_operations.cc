// The handlers of requests that libfuse 3.14 does not know. They decode the kernel's own format.

#include <linux/fuse.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/blocking.h"
#include "fs/operations.h"

namespace truce {
namespace {

constexpr uint32_t kSyncfsOpcode = 50;
constexpr uint32_t kStatxOpcode = 52;

// fuse_statx_out. Its last part has the layout of struct statx.
struct StatxReply {
  uint64_t valid_seconds = 0;
  uint32_t valid_nanoseconds = 0;
  uint32_t flags = 0;
  uint64_t spare[2] = {};
  struct statx status {};
};
static_assert(sizeof(StatxReply) == 288);

statx_timestamp StatxTimeOf(timespec time) {
  return {.tv_sec = time.tv_sec, .tv_nsec = static_cast<uint32_t>(time.tv_nsec)};
}

// The kernel sends this in place of GETATTR when a program asks for the birth time.
Result<StatxReply> ExtendedAttributesOf(Filesystem& filesystem, NodeId node) {
  TRUCE_TRY_ASSIGN(const Attributes attributes, filesystem.GetAttributes(node));
  StatxReply reply;
  reply.valid_seconds =
      static_cast<uint64_t>(filesystem.revalidator().TimeoutsOf(node, attributes).attributes);
  struct statx& status = reply.status;
  status.stx_mask = STATX_BASIC_STATS;
  status.stx_blksize = attributes.st_blksize;
  status.stx_nlink = attributes.st_nlink;
  status.stx_uid = attributes.st_uid;
  status.stx_gid = attributes.st_gid;
  status.stx_mode = attributes.st_mode;
  status.stx_ino = attributes.st_ino;
  status.stx_size = attributes.st_size;
  status.stx_blocks = attributes.st_blocks;
  status.stx_atime = StatxTimeOf(attributes.st_atim);
  status.stx_ctime = StatxTimeOf(attributes.st_ctim);
  status.stx_mtime = StatxTimeOf(attributes.st_mtim);
  status.stx_rdev_major = major(attributes.st_rdev);
  status.stx_rdev_minor = minor(attributes.st_rdev);
  if (const Result<timespec> birth = filesystem.store().BirthTime(node); birth.ok()) {
    status.stx_mask |= STATX_BTIME;
    status.stx_btime = StatxTimeOf(*birth);
  }
  return reply;
}

Errno SyncFilesystem(Filesystem& filesystem, pid_t caller) {
  if (IsOwnThread(caller)) return kOk;
  BlockingWatch::AboutToBlock();
  return filesystem.SyncCachedData().ok() ? kOk : Errno(EIO);
}

}  // namespace

bool ServeNewerRequest(Filesystem& filesystem, Connection& connection, const char* request) {
  const auto& header = *reinterpret_cast<const fuse_in_header*>(request);
  if (header.opcode == kStatxOpcode) {
    Result<StatxReply> reply = ExtendedAttributesOf(filesystem, header.nodeid);
    const iovec body = reply.ok() ? iovec{&*reply, sizeof(StatxReply)} : iovec{};
    connection.Reply(header.unique, reply.error(), body);
  } else if (header.opcode == kSyncfsOpcode) {
    connection.Reply(header.unique, SyncFilesystem(filesystem, static_cast<pid_t>(header.pid)), {});
  } else if (header.opcode == FUSE_NOTIFY_REPLY) {
    const auto& reply = *reinterpret_cast<const fuse_notify_retrieve_in*>(request + sizeof(header));
    connection.NoteRetrieved(header.unique, reply.size > 0);
  } else {
    return false;
  }
  return true;
}

}  // namespace truce
