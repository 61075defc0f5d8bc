// A replacement policy that chooses victims in place of Mach's queues.

#pragma once

#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "base/units.h"
#include "vmarb/user/protocol/object_messages.h"

namespace truce {

// Runs are identified by their addresses. RunQueues::Victims ignores an address that is no run's.
class Chooser {
 public:
  virtual ~Chooser() = default;

  // The events that it wants besides kEntered and kLeft, as bits.
  virtual uint32_t events() const = 0;
  virtual void Notify(PageEvent event, uint64_t run) = 0;
  // Picks about `count` victims and forgets them. Returns nullopt if the answer is not ready yet.
  virtual std::optional<std::vector<uint64_t>> Choose(size_t count, Instant now) = 0;
};

// One of vmarb/policy. Null for the default, which needs no chooser, and for an unknown name.
std::unique_ptr<Chooser> BuiltInChooser(std::string_view name);

}  // namespace truce
