#include "vmarb/core/pageout.h"

#include <algorithm>

namespace truce {
namespace {

constexpr int kPausesBeforeShrinking = 3;

// How many frames `pool` is short of free_target. Laundry counts as free as long as there are
// enough free frames to wait for it.
Frames Shortfall(const Ledger& ledger, PoolKind pool) {
  const Thresholds& levels = ledger.thresholds();
  const Frames free = ledger.FreeFor(pool);
  const bool shared = !ledger.fixed_cache();
  Frames shortfall = levels.free_target - free;
  // A write to a store may take arbitrarily long, so file laundry counts only until reads would
  // have to wait for it.
  if ((shared || pool == PoolKind::kFile) && free >= levels.reserved_internal) {
    shortfall -= ledger.account(PoolKind::kFile).laundry;
  }
  // Likewise, under a shared budget VM laundry counts only until writers would have to wait for
  // swap. The cache then evicts its own blocks instead.
  if (shared ? free >= levels.free_reserved : pool == PoolKind::kVm) {
    shortfall -= ledger.account(PoolKind::kVm).laundry;
  }
  return shortfall;
}

// How many more frames `pool` may send to the laundry. Its laundry is limited to burst_max, and for
// the file pool also to what it holds above cache_floor.
Frames LaundryRoom(const Ledger& ledger, PoolKind pool) {
  const Account& account = ledger.account(pool);
  Frames most = ledger.thresholds().burst_max;
  if (pool == PoolKind::kFile && !ledger.fixed_cache()) {
    most = std::min(most, account.resident - ledger.thresholds().cache_floor);
  }
  return most - account.laundry;
}

}  // namespace

void AdaptivePause::Record(bool was_enough) {
  if (!was_enough) {
    length_ = std::min(length_ * 2, kLongest);
    enough_in_a_row_ = 0;
  } else if (++enough_in_a_row_ == kPausesBeforeShrinking) {
    length_ = std::max(length_ / 2, kShortest);
    enough_in_a_row_ = 0;
  }
}

void Pageout::Run() {
  while (broker_.AwaitShortage()) {
    Outcome outcome = Step();
    while (outcome != Outcome::kSatisfied) {
      const bool pausing = outcome == Outcome::kPause;
      if (pausing && !broker_.AwaitLaundry(pause_.length())) return;
      outcome = Step();
      if (pausing) pause_.Record(outcome != Outcome::kPause);
    }
  }
}

Pageout::Outcome Pageout::Step() {
  const Ledger ledger = broker_.Snapshot();
  const Frames target = ledger.thresholds().free_target;
  if (ledger.FreeFor(PoolKind::kFile) >= target && ledger.FreeFor(PoolKind::kVm) >= target) {
    return Outcome::kSatisfied;
  }
  const Outcome outcome = ledger.fixed_cache() ? StepFixed(ledger) : StepShared(ledger);
  pools_.file->RefillInactive();
  if (!ledger.fixed_cache() || ledger.FreeFor(PoolKind::kVm) < target) pools_.vm->RefillInactive();
  return outcome;
}

Pageout::Outcome Pageout::StepFixed(const Ledger& ledger) {
  Outcome outcome = Outcome::kPause;
  for (const PoolKind pool : {PoolKind::kFile, PoolKind::kVm}) {
    if (Reclaim(ledger, {pool, kNever}, Shortfall(ledger, pool)) == Outcome::kProgress) {
      outcome = Outcome::kProgress;
    }
  }
  return outcome;
}

Pageout::Outcome Pageout::StepShared(const Ledger& ledger) {
  const Thresholds& levels = ledger.thresholds();
  const Frames wanted = Shortfall(ledger, PoolKind::kFile);
  const Frames above_floor = ledger.account(PoolKind::kFile).resident - levels.cache_floor;

  // The frames that programs must give up even if the cache shrinks to its floor. Reclaim them
  // first: a busy cache is always a little above its floor, so pageout could otherwise keep
  // evicting from it and never notice that programs have outgrown the budget.
  const Frames excess =
      levels.free_target - ledger.FreeFor(PoolKind::kVm) - std::max(above_floor, Frames(0));
  const Frames not_yet_asked = excess - ledger.account(PoolKind::kVm).laundry;
  if (Reclaim(ledger, {PoolKind::kVm, kNever}, not_yet_asked) == Outcome::kProgress) {
    return Outcome::kProgress;
  }
  if (excess > Frames(0)) {
    const Outcome outcome = Reclaim(ledger, {PoolKind::kFile, kNever}, above_floor);
    // If the budget follows the host, programs may fill the host's memory indefinitely. Go on to
    // the arbiter, so that idle programs can still lend to the cache.
    if (outcome == Outcome::kProgress || !ledger.follows_host()) return outcome;
  }

  // A cache whose frames are all dirty or busy will have some to give soon. Wait for it: a slow
  // store must not cost programs their memory.
  const std::optional<Instant> oldest_file = pools_.file->OldestAccess();
  if (!oldest_file) return Outcome::kPause;
  const Duration penalty = pools_.vm->PenaltyOfOldest(broker_.settings().penalty);
  const bool lending_pays = penalty == Duration::zero() || pools_.file->WouldGainFromMoreFrames();
  const VictimChoice choice = Arbiter(penalty).ChooseVictim(
      *oldest_file, lending_pays ? pools_.vm->OldestAccess() : std::nullopt);
  if (choice.victim == PoolKind::kFile) {
    return Reclaim(ledger, choice, std::min(wanted, above_floor));
  }
  const Outcome outcome = Reclaim(ledger, choice, wanted);
  if (outcome == Outcome::kProgress || ledger.free() >= levels.free_reserved) return outcome;
  // Swap is not keeping up, and file I/O is blocked. Evict from the cache in the meantime.
  const Frames needed = levels.free_min - ledger.free();
  return Reclaim(ledger, {PoolKind::kFile, kNever}, std::min(needed, above_floor));
}

Pageout::Outcome Pageout::Reclaim(const Ledger& ledger, const VictimChoice& choice, Frames wanted) {
  if (wanted <= Frames(0)) return Outcome::kPause;
  const Frames burst_max = ledger.thresholds().burst_max;
  const Frames laundry_room = LaundryRoom(ledger, choice.victim);
  const ReclaimResult result = pools_[choice.victim]->Reclaim({
      .wanted = std::min(wanted, burst_max),
      .may_launder = std::max(laundry_room, Frames(0)),
      .other_pool_oldest = choice.other_pool_oldest,
  });
  const Frames given = result.freed + result.laundered;
  broker_.RecordReclaimed(choice.victim, given);
  return given + result.promised > Frames(0) ? Outcome::kProgress : Outcome::kPause;
}

}  // namespace truce
