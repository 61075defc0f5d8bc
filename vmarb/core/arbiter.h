// Sprite's rule for which pool gives up a frame.

#pragma once

#include <optional>

#include "base/units.h"
#include "vmarb/core/pool.h"

namespace truce {

inline constexpr Duration kDefaultPenalty = std::chrono::minutes(20);

struct VictimChoice {
  PoolKind victim;
  Instant other_pool_oldest;  // As in ReclaimRequest.
};

class Arbiter {
 public:
  explicit Arbiter(Duration penalty) : penalty_(penalty) {}

  // The pool that gives up a frame. The penalty makes VM pages look younger than they are, so files
  // displace only memory that has been idle that much longer.
  PoolKind Victim(Instant oldest_file, Instant oldest_vm) const {
    return After(oldest_vm, penalty_) < oldest_file ? PoolKind::kVm : PoolKind::kFile;
  }

  // Like Victim, but also returns the `other_pool_oldest` time for the victim's ReclaimRequest.
  // `oldest_vm` is empty if no program has a page.
  VictimChoice ChooseVictim(Instant oldest_file, std::optional<Instant> oldest_vm) const;

 private:
  Duration penalty_;
};

}  // namespace truce
