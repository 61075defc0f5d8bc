// The entry point for mount(8) and umount(8), which run `truce` through the links mount.fuse.truce
// and umount.fuse.truce. Where those are missing, mount.fuse3 runs `truce STORE DIR -o OPTS`.

#pragma once

#include <optional>
#include <string>
#include <vector>

namespace truce {

// The exit code, or nothing if `argv` is an ordinary command.
std::optional<int> RunAsMountHelper(std::vector<std::string> argv);

}  // namespace truce
