// What the program's threads can know of the agent.

#pragma once

#include "vmarb/user/agent/agent.h"

namespace truce::agent {

const Shared& SharedWithAgent();
// False in a child of vfork or of a bare clone. It costs a system call.
bool HasAgent();
// Besides the agent.
bool HasSeveralThreads();

}  // namespace truce::agent
