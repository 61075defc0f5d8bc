// The ledger, shared between threads: where the pools get frames and hand them back.
//
// It takes no other lock while it holds its own. Any call that does not wait may be made with other
// locks held.

#pragma once

#include <optional>

#include "base/mutex.h"
#include "base/units.h"
#include "vmarb/core/arbiter.h"
#include "vmarb/core/ledger.h"

namespace truce {

struct BudgetSettings {
  // Whether the budget moves with the host's programs. A fixed split needs a fixed budget.
  bool follows_host() const { return automatic && !fixed_cache; }

  // If follows_host(), this is only an upper limit, and Ledger::budget has the current budget.
  Frames budget;
  Duration penalty = kDefaultPenalty;
  std::optional<Frames> fixed_cache;
  bool automatic = false;  // The user chose no size.
};

class FrameBroker {
 public:
  explicit FrameBroker(const BudgetSettings& settings);

  // Takes effect at once. If the budget shrinks, pageout reclaims until the pools fit it.
  void Configure(const BudgetSettings& settings);
  BudgetSettings settings() const;

  // Waits until the file pool may grow for `allocation`; the caller then calls Charge. Returns
  // false after the timeout `timeout`. A caller that holds something that pageout needs, as a read
  // holds the kernel's page locks, must use a finite timeout and go ahead when it expires.
  bool AwaitRoom(Allocation allocation, Duration timeout);

  // These never wait. See Ledger.
  bool Admits(Allocation allocation) const;
  void Charge(PoolKind pool, Frames frames);
  void Release(PoolKind pool, Frames frames);
  void StartLaundry(PoolKind pool, Frames frames);
  void FinishLaundry(PoolKind pool, Frames frames);
  void RecordReclaimed(PoolKind victim, Frames frames);
  void SetOverhead(Frames overhead);
  void ObserveHost(const HostRoom& room, Frames largest_rise);
  Ledger Snapshot() const;

  // For the pageout thread. Both are false after Shutdown.
  bool AwaitShortage();
  // Sleeps for `pause`, or until some laundry is done.
  bool AwaitLaundry(Duration pause);

  // Ends all waits, now and later.
  void Shutdown();

 private:
  bool Short() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Wakes the threads that a change to the ledger may have unblocked.
  void WakeWaiters() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  mutable Mutex mutex_;
  CondVar room_;
  CondVar shortage_;
  CondVar laundry_;
  Ledger ledger_ ABSL_GUARDED_BY(mutex_);
  BudgetSettings settings_ ABSL_GUARDED_BY(mutex_);
  bool shut_down_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace truce
