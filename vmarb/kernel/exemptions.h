// The processes that are never adopted, whatever the rules say.
//
// File I/O may depend on them. Paging them out for the cache's sake would slow the very I/O that
// frees memory, and with swap on their storage it could stop it.

#pragma once

#include <optional>
#include <string>

#include "base/fd.h"
#include "vmarb/kernel/process_identity.h"

namespace truce {

// If the process is exempt, returns what it is, such as "a kernel thread". This examines each of
// its open file descriptors.
std::optional<std::string> FindExemption(pid_t pid, const Fd& directory,
                                         const ProcessIdentity& identity);

}  // namespace truce
