// A machine on a fake clock: the real broker, queues and pageout loop over two model pools.

#pragma once

#include <algorithm>
#include <deque>
#include <map>

#include "base/clock.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/core/pageout.h"
#include "vmarb/core/paging_queues.h"

namespace truce::test {

// Runs of one size, named by number, over a device that writes one at a time.
class ModelPool final : public Pool {
 public:
  static constexpr Frames kRun = ToFrames(KiB(64));
  enum class Use { kRead, kWrite };

  ModelPool(PoolKind kind, FrameBroker& broker, const Clock& clock)
      : kind_(kind), broker_(broker), clock_(clock) {}
  ~ModelPool() override {
    for (auto& [number, run] : runs_) queues_.Remove(run);
  }

  void Touch(int number, Use use) {
    const auto [entry, is_new] = runs_.try_emplace(number);
    Run& run = entry->second;
    if (is_new) {
      run.number = number;
      queues_.Resize(run, kRun);
      queues_.Activate(run);
      PagingQueues::SetLastAccess(run, clock_.Now());
      broker_.Charge(kind_, kRun);
      ++misses;
    } else {
      PagingQueues::Reference(run, clock_.Now());
    }
    run.dirty |= use == Use::kWrite;
  }

  // Ends the writes whose time has come.
  void FinishWrites() {
    while (!laundry_.empty() && laundry_.front() <= clock_.Now()) {
      laundry_.pop_front();
      broker_.FinishLaundry(kind_, kRun);
      broker_.Release(kind_, kRun);
    }
  }

  std::optional<Instant> OldestAccess() override {
    return pinned ? std::nullopt : queues_.OldestAccess();
  }

  bool WouldGainFromMoreFrames() override { return would_gain; }

  ReclaimResult Reclaim(const ReclaimRequest& request) override {
    ReclaimResult result;
    while (!pinned && result.freed + result.laundered < request.wanted) {
      Run* run = NextVictim(request.other_pool_oldest);
      if (run == nullptr || run->last_access() > request.other_pool_oldest) break;
      if (run->dirty && result.laundered >= request.may_launder) break;
      if (run->dirty) {
        laundry_.push_back(After(laundry_.empty() ? clock_.Now() : laundry_.back(), write_time));
        broker_.StartLaundry(kind_, kRun);
        result.laundered += kRun;
      } else {
        broker_.Release(kind_, kRun);
        result.freed += kRun;
      }
      queues_.Remove(*run);
      runs_.erase(run->number);
      ++evictions;
    }
    return result;
  }

  void RefillInactive() override {
    while (queues_.NextToDeactivate() != nullptr) continue;
  }

  Frames laundry() const { return kRun * std::ssize(laundry_); }
  Frames resident() const { return queues_.total() + laundry(); }

  Duration write_time = std::chrono::microseconds(50);  // For one run.
  bool pinned = false;                                  // It has nothing to give.
  bool would_gain = true;
  int misses = 0;
  int evictions = 0;

 private:
  struct Run : QueuedRun {
    int number = 0;
    bool dirty = false;
  };

  Run* NextVictim(Instant other_pool_oldest) {
    QueuedRun* run = queues_.NextVictim(other_pool_oldest);
    while (run == nullptr && queues_.NextToDeactivate() != nullptr)
      run = queues_.NextVictim(other_pool_oldest);
    return static_cast<Run*>(run);
  }

  const PoolKind kind_;
  FrameBroker& broker_;
  const Clock& clock_;
  PagingQueues queues_;
  std::map<int, Run> runs_;
  std::deque<Instant> laundry_;  // When each write ends.
};

struct ModelMachine {
  using Use = ModelPool::Use;
  static constexpr Duration kTick = std::chrono::milliseconds(1);

  static int RunsIn(Bytes size) { return static_cast<int>(size.count() / KiB(64).count()); }

  explicit ModelMachine(const BudgetSettings& settings) : broker(settings) {}

  // Lets time pass, and does what the pageout thread would.
  void Tick(Duration time = kTick) {
    clock.Advance(time);
    file.FinishWrites();
    vm.FinishWrites();
    const Ledger now = ledger();
    awake |= std::min(now.FreeFor(PoolKind::kFile), now.FreeFor(PoolKind::kVm)) <
             now.thresholds().free_min;
    Pageout::Outcome outcome = Pageout::Outcome::kProgress;
    while (awake && outcome == Pageout::Outcome::kProgress) {
      outcome = pageout.Step();
      awake = outcome != Pageout::Outcome::kSatisfied;
    }
  }

  // Ticks until pageout sleeps. False if it never does.
  bool Rest() {
    for (int tick = 0; tick < 2000; ++tick) {
      Tick(kTick * 10);
      if (!awake) return true;
    }
    return false;
  }

  // A program writes to the start of its heap. It never waits.
  void TouchHeap(Bytes size) {
    for (int run = 0; run < RunsIn(size); ++run) {
      vm.Touch(run, Use::kWrite);
      Tick();
    }
  }

  // A job goes through new file data, waiting for room as the cache does. False if it is stuck.
  bool Stream(Bytes size, Use use) {
    const Allocation allocation = use == Use::kWrite ? Allocation::kBulk : Allocation::kDemand;
    for (int run = 0; run < RunsIn(size); ++run) {
      for (int waits = 0; !broker.Admits(allocation); ++waits) {
        if (waits == 10000) return false;
        Tick();
        ++throttled;
      }
      file.Touch(next_block++, use);
      Tick();
    }
    return true;
  }

  Ledger ledger() const { return broker.Snapshot(); }

  FakeClock clock;
  FrameBroker broker;
  ModelPool file{PoolKind::kFile, broker, clock};
  ModelPool vm{PoolKind::kVm, broker, clock};
  Pageout pageout{broker, file, vm};
  bool awake = false;
  int next_block = 0;
  int throttled = 0;  // Ticks that jobs spent waiting.
};

}  // namespace truce::test
