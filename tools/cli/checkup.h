// What `truce doctor` examines. No check leaves anything behind, or waits long for a daemon.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/status.h"

namespace truce {

struct Finding {
  enum class Grade {
    kFine,
    kWarning,  // Files work, but programs are less well served than they could be.
    kFailure,
  };

  Grade grade = Grade::kFine;
  std::string subject;
  std::string fact;
  std::string fix;  // Empty only if it is fine.
};

// Makes a finding from an error of the form "cause; remedy". `fix` is used if the error has no
// remedy.
Finding FindingOf(Finding::Grade grade, std::string subject, const absl::Status& error,
                  std::string fix);

struct CheckupScope {
  // A mount, to leave out the others; or a store that a mount would use.
  std::optional<std::string> path;
  std::optional<std::string> swap_directory;
};

std::vector<Finding> RunCheckup(const CheckupScope& scope);

}  // namespace truce
