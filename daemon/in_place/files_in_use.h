// Finds the files through which running programs coordinate with each other.
//
// A program that opened a file before a mount covered it keeps the plain file, while later programs
// get the mount's. The kernel takes those for two files: a lock on one does not exclude a lock on
// the other, and they share no mapped pages. That would corrupt a database.

#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

namespace truce {

struct FileInUse {
  std::filesystem::path path;
  pid_t process = 0;
  std::string_view use;  // Such as "holds a lock on".

  // Such as: firefox (process 7) holds a lock on /home/a/places.sqlite
  std::string Describe() const;
};

// The files below `directory` that are locked, mapped shared and writable, open as SQLite
// databases or bound as sockets. Only root sees those of other users' processes.
std::vector<FileInUse> FindFilesInUse(const std::filesystem::path& directory);

}  // namespace truce
