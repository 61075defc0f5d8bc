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
  WakeWaiters();
}

BudgetSettings FrameBroker::settings() const {
  const MutexLock lock(mutex_);
  return settings_;
}

bool FrameBroker::AwaitRoom(Allocation allocation, Duration timeout) {
  const MutexLock lock(mutex_);
  if (ledger_.Admits(allocation)) return true;
  const Instant deadline = After(std::chrono::steady_clock::now(), timeout);
  while (!ledger_.Admits(allocation) && !shut_down_) {
    if (!room_.WaitUntil(mutex_, deadline)) return false;
  }
  return true;
}

bool FrameBroker::Admits(Allocation allocation) const {
  const MutexLock lock(mutex_);
  return ledger_.Admits(allocation);
}

void FrameBroker::Charge(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.Charge(pool, frames);
  WakeWaiters();
}

void FrameBroker::Release(PoolKind pool, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.Release(pool, frames);
  WakeWaiters();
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

void FrameBroker::RecordReclaimed(PoolKind victim, Frames frames) {
  const MutexLock lock(mutex_);
  ledger_.RecordReclaimed(victim, frames);
  if (victim == PoolKind::kVm) WakeWaiters();
}

void FrameBroker::SetOverhead(Frames overhead) {
  const MutexLock lock(mutex_);
  ledger_.SetOverhead(overhead);
  WakeWaiters();
}

void FrameBroker::ObserveHost(const HostRoom& room, Frames largest_rise) {
  const MutexLock lock(mutex_);
  ledger_.ObserveHost(room, largest_rise);
  WakeWaiters();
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

void FrameBroker::WakeWaiters() {
  if (Short()) shortage_.Signal();
  if (ledger_.Admits(Allocation::kDemand)) room_.SignalAll();
  // Writers are blocked until pageout frees frames, as happens when the cache is near its minimum
  // size. End pageout's pause early.
  if (!ledger_.Admits(Allocation::kBulk)) laundry_.Signal();
}

}  // namespace truce
