// What whoever has a file on a mount open may ask of its cache.

#pragma once

#include <sys/ioctl.h>

#include <cstdint>

namespace truce {

// What is read through this descriptor from now on is wanted again, even if it is read in sequence.
inline constexpr unsigned kKeepIoctl = _IO('t', 0xe0);
// Writes the file back and drops it from memory. Gives the bytes that it took.
inline constexpr unsigned kEvictIoctl = _IOR('t', 0xe1, int64_t);
// Gives the bytes of the file that are cached, in whole pages, by the daemon or by the kernel.
inline constexpr unsigned kResidencyIoctl = _IOR('t', 0xe2, int64_t);

}  // namespace truce
