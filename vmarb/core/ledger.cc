#include "vmarb/core/ledger.h"

#include <algorithm>

#include "base/check.h"

namespace truce {

Thresholds Thresholds::For(Frames budget) {
  const Frames step = std::clamp(budget / 128, ToFrames(KiB(256)), ToFrames(MiB(16)));
  return {
      .reserved_really = step / 2,
      .reserved_internal = step,
      .free_reserved = step * 3 / 2,
      .free_min = step * 3,
      .free_target = step * 4,
      .burst_max = std::max(step * 4, ToFrames(MiB(4))),
      .cache_floor = std::clamp(budget / 32, ToFrames(MiB(2)), ToFrames(MiB(64))),
  };
}

Ledger::Ledger(Frames budget, std::optional<Frames> fixed_cache) { SetBudget(budget, fixed_cache); }

void Ledger::SetBudget(Frames budget, std::optional<Frames> fixed_cache) {
  budget_ = budget;
  follows_host_ = false;
  fixed_cache_ = fixed_cache;
  // A small fixed share must not disappear into reserves that were sized for the whole budget.
  thresholds_ =
      Thresholds::For(fixed_cache ? std::min(*fixed_cache, budget - *fixed_cache) : budget);
}

void Ledger::FollowHost() {
  follows_host_ = true;
  UpdateBudgetFromHost();
}

void Ledger::ObserveHost(const HostRoom& room, Frames largest_rise) {
  const Frames highest = host_ ? host_->for_files + largest_rise : room.for_files;
  host_ = {.for_files = std::min(room.for_files, highest), .at_most = room.at_most};
  UpdateBudgetFromHost();
}

void Ledger::UpdateBudgetFromHost() {
  if (!follows_host_ || !host_) return;
  budget_ = std::max(host_->for_files + accounts_.vm.resident, ToFrames(kSmallestBudget));
  thresholds_ = Thresholds::For(budget_);
}

void Ledger::Charge(PoolKind pool, Frames frames) {
  accounts_[pool].resident += frames;
  const Frames asked = std::min(frames, thresholds_.free_target - FreeFor(pool));
  if (asked <= Frames(0) || fixed_cache_) return;
  accounts_[pool].asks += asked;
  open_asks_[pool] += asked;
}

void Ledger::Release(PoolKind pool, Frames frames) {
  TRUCE_CHECK(frames <= accounts_[pool].resident);
  accounts_[pool].resident -= frames;
}

void Ledger::StartLaundry(PoolKind pool, Frames frames) { accounts_[pool].laundry += frames; }

void Ledger::FinishLaundry(PoolKind pool, Frames frames) {
  TRUCE_CHECK(frames <= accounts_[pool].laundry);
  accounts_[pool].laundry -= frames;
}

void Ledger::RecordReclaimed(PoolKind victim, Frames frames) {
  const PoolKind asker = Other(victim);
  const Frames granted = std::min(frames, open_asks_[asker]);
  accounts_[asker].granted += granted;
  open_asks_[asker] -= granted;
  open_asks_[victim] -= std::min(frames - granted, open_asks_[victim]);
  // The cache may use the frames that programs gave up right away, without waiting for the host
  // monitor. The next ObserveHost corrects any error.
  if (victim == PoolKind::kVm && host_) {
    host_->for_files += frames;
    host_->at_most += frames;
  }
}

bool Ledger::Admits(Allocation allocation) const {
  // File I/O must make progress even while programs that cannot be paged fill the whole budget.
  if (!fixed_cache_ && accounts_.file.resident < thresholds_.cache_floor * 2) return true;
  return FreeFor(PoolKind::kFile) >= (allocation == Allocation::kBulk
                                          ? thresholds_.free_reserved
                                          : thresholds_.reserved_internal);
}

Frames Ledger::free() const {
  const Frames room = follows_host_ && host_ ? host_->for_files : budget_ - accounts_.vm.resident;
  return room - overhead_ - accounts_.file.resident;
}

Frames Ledger::FreeFor(PoolKind pool) const {
  if (follows_host_ && host_ && pool == PoolKind::kVm) {
    return host_->at_most - overhead_ - accounts_.file.resident;
  }
  if (!fixed_cache_) return free();
  const Frames share =
      pool == PoolKind::kFile ? *fixed_cache_ : budget_ - overhead_ - *fixed_cache_;
  return share - accounts_[pool].resident;
}

}  // namespace truce
