// Getting a userfaultfd that can do all that the pager needs.

#pragma once

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// /dev/userfaultfd, which lets its holder make a userfaultfd that also serves faults inside system
// calls. Not valid without the right to open it.
Fd OpenUserfaultDevice();

// Makes the first call on a new userfaultfd, which asks for the features. Fork events take
// CAP_SYS_PTRACE in the caller. False, with errno set, on failure.
bool EnableUserfault(int userfault);

// Whether this process, on this kernel, can enable userfaultfds for programs; if not, why not.
absl::Status CheckUserfaultSupport();

}  // namespace truce
