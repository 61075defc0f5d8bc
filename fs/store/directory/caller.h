// Lets the kernel make a new file as the program that asked for it would have.

#pragma once

#include <absl/functional/function_ref.h>

#include "base/result.h"
#include "fs/store/store.h"

namespace truce {

// Runs `create` on this thread with the umask of `what` and, if we are root, its owner and group.
// So the file is never root's, not even for a moment, and the filesystem applies setgid
// directories and default ACLs itself.
Errno CreateAsCaller(const NewNode& what, absl::FunctionRef<Errno()> create);

}  // namespace truce
