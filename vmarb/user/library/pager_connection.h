#pragma once

#include "base/fd.h"

namespace truce::library {

// A new connection to the pager of this process. In a job that the kernel pages, the first call
// starts one. It fails if the process is not under `truce run`.
Fd ConnectToPager();

}  // namespace truce::library
