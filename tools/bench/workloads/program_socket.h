#pragma once

#include <string>
#include <string_view>

#include "base/fd.h"
#include "base/status.h"

namespace truce {

// A stream socket to a program that is being measured. A call fails if the program takes minutes.
class ProgramSocket {
 public:
  // `peer` names the program in errors.
  ProgramSocket(Fd socket, std::string peer);

  absl::Status Send(std::string_view text) const;
  // Everything up to the next `end`, which is taken but not returned.
  absl::StatusOr<std::string> ReceiveUntil(std::string_view end);

 private:
  Fd socket_;
  std::string peer_;
  std::string received_;
};

}  // namespace truce
