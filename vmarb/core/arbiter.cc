#include "vmarb/core/arbiter.h"

namespace truce {

VictimChoice Arbiter::ChooseVictim(Instant oldest_file, std::optional<Instant> oldest_vm) const {
  if (!oldest_vm) return {PoolKind::kFile, kNever};
  if (Victim(oldest_file, *oldest_vm) == PoolKind::kVm) {
    return {PoolKind::kVm, oldest_file - penalty_};
  }
  return {PoolKind::kFile, After(*oldest_vm, penalty_)};
}

}  // namespace truce
