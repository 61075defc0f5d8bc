#include "vmarb/core/frame_broker.h"

namespace truce {

FrameBroker::FrameBroker(const BudgetSettings& settings) : ledger_(settings.budget) {
  Configure(settings);
}

void FrameBroker::Configure(const BudgetSettings& settings) {
  const MutexLock lock(mutex_);
  ledger_.SetBudget(settings.budget, settings.fixed_cache);
  if (settings.follows_host()) ledger_.FollowHost();
  settings_ = settings;
  Announce();
}

BudgetSettings FrameBroker::settings() const {
  const MutexLock lock(mutex_);
  return settings_;
}

bool FrameBroker::AwaitRoom(Claim claim, Duration patience) {
  const MutexLock lock(mutex_);
  if (ledger_.Admits(claim)) return true;
  const Instant deadline = After(std::chrono::steady_clock::now(), patience);
  while (!ledger_.Admits(claim) && !shut_down_) {
    if (!room_.WaitUntil(mutex_, deadline)) return false;
  }
  return true;
}

bool FrameBroker::Admits(Claim claim) const {
  const MutexLock lock(mutex_);
  return ledger_.Admits(claim);
}

void FrameBroker::Charge(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.Charge(pool, frames);
  Announce();
}

void FrameBroker::Release(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.Release(pool, frames);
  Announce();
}

void FrameBroker::StartLaundry(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.StartLaundry(pool, frames);
}

void FrameBroker::FinishLaundry(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.FinishLaundry(pool, frames);
  laundry_.Signal();
}

void FrameBroker::Settle(PoolKind victim, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.Settle(victim, frames);
  if (victim == PoolKind::kVm) Announce();
}

void FrameBroker::SetOverhead(Frames overhead) {
  const MutexLock lock(mutex_);
  ledger_.SetOverhead(overhead);
  Announce();
}

void FrameBroker::ObserveHost(const HostRoom& room, Frames largest_rise) {
  const MutexLock lock(mutex_);
  ledger_.ObserveHost(room, largest_rise);
  Announce();
}

Ledger FrameBroker::Snapshot() const {
  const MutexLock lock(mutex_);
  return ledger_;
}

bool FrameBroker::AwaitShortage() {
  const MutexLock lock(mutex_);
  while (!Short() && !shut_down_) shortage_.Wait(mutex_);
  return !shut_down_;
}

bool FrameBroker::AwaitLaundry(Duration pause) {
  const MutexLock lock(mutex_);
  if (!shut_down_) laundry_.WaitFor(mutex_, pause);
  return !shut_down_;
}

void FrameBroker::Shutdown() {
  const MutexLock lock(mutex_);
  shut_down_ = true;
  room_.SignalAll();
  shortage_.SignalAll();
  laundry_.SignalAll();
}

bool FrameBroker::Short() const {
  const Frames free_min = ledger_.thresholds().free_min;
  return ledger_.FreeFor(PoolKind::kFile) < free_min || ledger_.FreeFor(PoolKind::kVm) < free_min;
}

void FrameBroker::Announce() {
  if (Short()) shortage_.Signal();
  if (ledger_.Admits(Claim::kDemand)) room_.SignalAll();
  // Writers are blocked until pageout frees frames, as happens when the cache is near its minimum
  // size. End pageout's pause early.
  if (!ledger_.Admits(Claim::kBulk)) laundry_.Signal();
}

}  // namespace truce
