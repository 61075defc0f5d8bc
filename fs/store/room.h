// How much more can be written to a filesystem.

#pragma once

#include <sys/statvfs.h>

#include <optional>

#include "fs/store/store.h"

namespace truce {

// The bytes that an ordinary user may still take. Empty if the filesystem gives no figures.
std::optional<Bytes> FreeSpace(const struct statvfs& space);

// The bytes that files of `owner` may still take under the user and group quotas of the filesystem
// that holds `fd`. Soft limits count. Empty if no quota applies, or the kernel does not say.
std::optional<Bytes> QuotaLeft(int fd, User owner);

// The size beyond which this process cannot write to any file: RLIMIT_FSIZE.
int64_t FileSizeLimit();

}  // namespace truce
