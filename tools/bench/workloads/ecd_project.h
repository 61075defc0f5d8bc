// A C++ program to edit, compile, link and debug with real tools.

#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/status.h"
#include "base/subprocess.h"

namespace truce {

struct EcdPhase {
  std::string name;
  Argv command;        // To run in the project's directory.
  std::string prints;  // Something that its output must hold.
};

// Writes the sources into `directory`, with object files for all but one of the modules.
absl::Status WriteEcdProject(const std::filesystem::path& directory, int modules);

// One loop, which changes the program's version, and sees the new one in the debugger.
std::vector<EcdPhase> EcdLoop(int version);

}  // namespace truce
