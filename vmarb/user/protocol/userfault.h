// Getting a userfaultfd that can do all that the pager needs.

#pragma once

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// /dev/userfaultfd, which lets its holder make a userfaultfd that also serves faults inside system
// calls. Not valid without the right to open it.
Fd OpenUserfaultDevice();

// Makes the UFFDIO_API call that enables a new userfaultfd's features. The caller needs
// CAP_SYS_PTRACE, for fork events. False, with errno set, on failure.
bool EnableUserfault(int userfault);

// Whether this process, on this kernel, can enable userfaultfds for programs; if not, why not.
absl::Status CheckUserfaultSupport();

}  // namespace truce
