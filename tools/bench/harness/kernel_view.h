// What the kernel says of memory and files, while a benchmark changes them.

#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "base/units.h"

namespace truce {

// The number after `name` in a file such as memory.stat or /proc/vmstat. Zero if there is none.
int64_t CounterIn(const std::string& text, const std::string& name);

// Since the process started. Zero if it is gone.
int64_t MajorFaults(pid_t process);
Duration ProcessorTime(pid_t process);

// The names in a directory that others are changing.
std::vector<std::filesystem::path> ListChanging(const std::filesystem::path& directory);

// What the kernel's page cache holds of a file or a tree, as fincore would count it.
Bytes CachedInKernel(const std::filesystem::path& path);

}  // namespace truce
