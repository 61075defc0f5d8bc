// The handlers of FUSE requests. Each decodes its request, calls the Filesystem that is the
// session's user data, and replies. Locks have no handlers, which leaves them to the kernel.

#pragma once

#include <fuse_lowlevel.h>

#include "fs/filesystem.h"

namespace truce {

const fuse_lowlevel_ops& Operations();
// Serves a request that libfuse would refuse, as a RequestLoop::Interceptor.
bool ServeNewerRequest(Filesystem& filesystem, Connection& connection, const char* request);

// The rest is shared by operations.cc and data_operations.cc, which handles open files.

void AddDataOperations(fuse_lowlevel_ops& operations);

inline Filesystem& FilesystemOf(fuse_req_t request) {
  return *static_cast<Filesystem*>(fuse_req_userdata(request));
}

inline void Reply(fuse_req_t request, Errno outcome) { fuse_reply_err(request, outcome.code()); }

inline User CallerOf(fuse_req_t request) {
  return {fuse_req_ctx(request)->uid, fuse_req_ctx(request)->gid};
}

// Whether a request comes from the daemon itself: see Connection::WriteBackMappings.
bool IsOwnThread(pid_t thread);
bool CallerIsIn(fuse_req_t request, gid_t group);
// `file`'s permissions without the setuid and setgid bits that a change by the caller clears.
mode_t WithoutSetId(fuse_req_t request, const Attributes& file);
NewNode NewNodeFor(fuse_req_t request, mode_t mode);
// For a regular file.
inline OpenFile& OpenFileOf(const fuse_file_info* info) {
  return *reinterpret_cast<OpenFile*>(info->fh);
}

// With the times for which the kernel may keep the name and the attributes.
fuse_entry_param EntryParameters(const Filesystem& filesystem, const Entry& entry);

}  // namespace truce
