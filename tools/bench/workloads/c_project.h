// A C program of many modules, to build with make.

#pragma once

#include <filesystem>

#include "base/status.h"

namespace truce {

// Creates `directory`, with the sources and a Makefile.
absl::Status WriteCProject(const std::filesystem::path& directory, int modules);

// A shell script for that directory. It builds everything anew on all processors, and fails unless
// the program then computes the right result.
inline constexpr const char* kBuildCProject = "make -s clean; make -s -j\"$(nproc)\"; ./program";

}  // namespace truce
