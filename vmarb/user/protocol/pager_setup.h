// What `truce run` gives the pager that it starts. Both are of one build.

#pragma once

#include <sys/types.h>

#include <array>
#include <optional>

#include "base/units.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

// The descriptors that the pager starts with.
enum PagerFd : int {
  kSetupFd =
      3,  // A socket that holds one PagerSetup. The pager answers with its pid when it is up.
  kDaemonFd,
  kListenerFd,
  kSwapFd,
  kAnnouncementsFd,
  kFirstUnusedFd,
};

struct PagerSetup {
  pid_t first_process = 0;
  std::array<char, kTokenLength> token{};
  std::optional<Frames> limit;
  std::optional<Duration> penalty;
  bool prepage = true;
  std::array<char, 32> policy{};  // Empty for the default.
};

}  // namespace truce
