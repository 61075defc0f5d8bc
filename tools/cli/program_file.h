// Tells from a program's file whether the agent can be loaded into it.

#pragma once

#include <optional>
#include <string>

namespace truce {

struct Obstacle {
  std::string file;  // The program, or the interpreter of a script.
  std::string what;  // Such as "statically linked".
  // True if the program's dynamic loader would report an error for the preloaded agent. If false,
  // the program ignores the agent, and its children can still load it.
  bool rejects_agent = false;
};

// Looks `command` up in PATH. Empty if it can be managed, or cannot be found or read.
std::optional<Obstacle> FindObstacle(const std::string& command);

}  // namespace truce
