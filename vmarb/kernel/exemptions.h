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

// What the process is, such as "a FUSE server", if that exempts it. It looks at every descriptor.
std::optional<std::string> FindExemption(pid_t pid, const Fd& directory,
                                         const ProcessIdentity& identity);

}  // namespace truce
