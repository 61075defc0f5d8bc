// Finds the files that running programs could change through a mapping, which raises no event.

#pragma once

#include <absl/container/flat_hash_set.h>
#include <sys/types.h>

namespace truce {

// The inode numbers of files that other processes have open for writing or have mapped shared, as
// far as /proc shows them to us. They are from all filesystems, so a match is only a hint.
absl::flat_hash_set<ino_t> InodesOpenForWriting();

}  // namespace truce
