// Lets the store's filesystem treat a call as if the program that asked for it had made it.

#pragma once

#include <absl/functional/function_ref.h>

#include "base/result.h"
#include "fs/store/store.h"

namespace truce {

// If we are root, runs `call` on this thread with the filesystem ids of `user`. The permission
// checks stay those of root, but quotas and the blocks reserved for root apply.
Errno RunAs(User user, absl::FunctionRef<Errno()> call);

// Runs `create` as the owner of `what`, with its umask. So the file is never root's, not even for a
// moment, and the filesystem applies setgid directories and default ACLs itself.
Errno CreateAsCaller(const NewNode& what, absl::FunctionRef<Errno()> create);

}  // namespace truce
