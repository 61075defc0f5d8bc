// Tells from a program's file whether the agent can be loaded into it.

#pragma once

#include <optional>
#include <string>

namespace truce {

struct Obstacle {
  std::string file;  // The program, or the interpreter of a script.
  std::string what;  // Such as "statically linked".
  // Its loader would complain of the agent. Otherwise it ignores it, and children can have it.
  bool rejects_agent = false;
};

// Looks `command` up in PATH. Empty if it can be managed, or cannot be found or read.
std::optional<Obstacle> FindObstacle(const std::string& command);

}  // namespace truce
