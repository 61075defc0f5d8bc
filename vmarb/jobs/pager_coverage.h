// What the user-level pagers say about their processes. The kernel back end leaves alone those that
// a pager serves, and takes over the other processes of its job.

#pragma once

#include <absl/container/flat_hash_map.h>
#include <sys/types.h>

#include <optional>
#include <string>

namespace truce {

struct PagerProcessState {
  // If set, the pager belongs to this user, and its report is believed only for this user's
  // processes.
  std::optional<uid_t> untrusted_user;
  std::string obstacle;  // Why it cannot serve the process. Empty if it does.
};

using PagerCoverage = absl::flat_hash_map<pid_t, PagerProcessState>;

}  // namespace truce
