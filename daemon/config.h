// What a daemon is told to do. Paths are as the user wrote them.

#pragma once

#include <optional>
#include <string>
#include <vector>

namespace truce {

struct MountConfig {
  std::string store;  // "DIR" or "rocksdb:PATH".
  std::string mountpoint;
  std::vector<std::string> flags;  // As after -o, one to an element.
  bool shared = false;
  std::optional<std::string> compression;
};

struct DaemonConfig {
  std::vector<std::string> budget;  // Assignments, as `truce set` takes them.
  std::optional<std::string> swap_directory;
  std::optional<std::string> group;  // Its members may use `truce run`.
  bool foreground = false;
  std::optional<std::string> log_file;
  std::string log_level = "info";
  // They share the budget.
  std::vector<MountConfig> mounts;
};

}  // namespace truce
