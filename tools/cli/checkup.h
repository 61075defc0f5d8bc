// What `truce doctor` examines. No check leaves anything behind, or waits long for a daemon.

#pragma once

#include <optional>
#include <string>
#include <vector>

namespace truce {

struct Finding {
  enum class Grade {
    kFine,
    kWarning,  // Files work, but `truce run` does not, or something is slower than it could be.
    kFailure,
  };

  Grade grade = Grade::kFine;
  std::string subject;
  std::string fact;
  std::string fix;  // Empty only if it is fine.
};

struct CheckupScope {
  // A mount, to leave out the others; or a store that a mount would use.
  std::optional<std::string> path;
  std::optional<std::string> swap_directory;
};

std::vector<Finding> RunCheckup(const CheckupScope& scope);

}  // namespace truce
