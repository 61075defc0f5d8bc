// The handlers of FUSE requests. Each decodes its request, calls the Filesystem that is the
// session's user data, and replies. Locks have no handlers, which leaves them to the kernel.

#pragma once

#include <fuse_lowlevel.h>

#include "fs/filesystem.h"

namespace truce {

const fuse_lowlevel_ops& Operations();

// What follows is shared by operations.cc and data_operations.cc, which has those on open files.

void AddDataOperations(fuse_lowlevel_ops& operations);

inline Filesystem& FilesystemOf(fuse_req_t request) {
  return *static_cast<Filesystem*>(fuse_req_userdata(request));
}

inline void Reply(fuse_req_t request, Errno outcome) { fuse_reply_err(request, outcome.code()); }

inline User CallerOf(fuse_req_t request) {
  return {fuse_req_ctx(request)->uid, fuse_req_ctx(request)->gid};
}

NewNode NewNodeFor(fuse_req_t request, mode_t mode);
// With the times for which the kernel may keep the name and the attributes.
fuse_entry_param EntryParameters(const Filesystem& filesystem, const Entry& entry);

}  // namespace truce
