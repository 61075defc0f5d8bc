// The ioctls behind chattr(1) and lsattr(1).

#pragma once

#include <fuse_lowlevel.h>

#include <string_view>

namespace truce {

// Replies to the request and returns true, if `command` is one of them.
bool ServeFlagsIoctl(fuse_req_t request, fuse_ino_t node, unsigned command, std::string_view in,
                     size_t out_size);

}  // namespace truce
