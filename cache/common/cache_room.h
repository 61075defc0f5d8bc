// The size from which the cache's limits follow.

#pragma once

#include <algorithm>

#include "base/units.h"
#include "vmarb/core/ledger.h"

namespace truce {

// What the cache has, plus what is free: the size that it could have without taking from programs.
// It moves with the budget, and with the programs in it.
inline Frames CacheRoom(const Ledger& ledger) {
  const Frames room = ledger.account(PoolKind::kFile).resident + ledger.FreeFor(PoolKind::kFile);
  return std::max(room, ledger.thresholds().cache_floor);
}

}  // namespace truce
