// The ioctls by which a program can query or control the caching of a file that it has open.

#pragma once

#include <sys/ioctl.h>

#include <cstdint>

namespace truce {

// Keeps what is read through this descriptor from now on as if it were reused, even if it is
// read sequentially.
inline constexpr unsigned kKeepIoctl = _IO('t', 0xe0);
// Writes the file back and drops it from memory. Gives the bytes that it took.
inline constexpr unsigned kEvictIoctl = _IOR('t', 0xe1, int64_t);
// Gives the bytes of the file that are cached, in whole pages, by the daemon or by the kernel.
inline constexpr unsigned kResidencyIoctl = _IOR('t', 0xe2, int64_t);

}  // namespace truce
