#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <string>

#include "base/fd.h"

namespace truce {

// A new file in `directory` that nobody else can open, and that goes with its last descriptor. Sets
// errno on failure.
inline Fd OpenUnnamedFile(const std::string& directory) {
  Fd file(open(directory.c_str(), O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600));
  if (file.valid() || errno != EOPNOTSUPP) return file;
  std::string name = directory + "/truce-XXXXXX";
  file.Reset(mkostemp(name.data(), O_CLOEXEC));
  if (file.valid()) unlink(name.c_str());
  return file;
}

}  // namespace truce
