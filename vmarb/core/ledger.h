// Who holds the frames of the budget, and who may take more.
//
// Invariants:
//  1. budget = file + vm + overhead + free. Free may be negative: programs grow without asking.
//  2. A pool's laundry is never negative.
//  3. granted <= asks, for each pool.
//
// The budget is either a fixed size, or follows the host: it is then what the VM pool holds, plus
// the room that all the programs of the machine leave. See HostRoom.

#pragma once

#include <optional>

#include "base/units.h"
#include "vmarb/core/pool.h"

namespace truce {

// The smallest sizes at which the thresholds still leave usable memory.
inline constexpr Bytes kSmallestBudget = MiB(16);
inline constexpr Bytes kSmallestFixedCache = MiB(4);

// Levels of free memory, from the lowest up, and other limits that follow from the budget.
struct Thresholds {
  static Thresholds For(Frames budget);

  Frames reserved_really;    // Below this, programs' faults wait for swap to catch up.
  Frames reserved_internal;  // Below this, reads wait, and pageout stops counting on the store.
  Frames free_reserved;      // Below this, writers and read-ahead wait.
  Frames free_min;           // Below this, pageout starts.
  Frames free_target;        // Here it stops.
  Frames burst_max;          // The most that one pool may have in the laundry.
  Frames cache_floor;        // The cache is never made smaller, and may always grow to twice this.
};

// Why the file pool wants frames, which decides how far into the reserves it may reach.
enum class Allocation {
  kBulk,    // A write or read-ahead.
  kDemand,  // A read that someone is waiting for.
};

struct Account {
  Frames resident;
  Frames laundry;
  // The counters of Nelson's Table 2, in frames. `asks` counts the frames that this pool took while
  // memory was short, and `granted` those of them that the other pool gave up.
  Frames asks;
  Frames granted;
};

// What the host's programs leave for the file pool and the overhead. The host monitor measures it
// for all programs, whether or not they are in the VM pool.
struct HostRoom {
  // The room minus a reserve, into which programs can grow while the cache shrinks.
  Frames for_files;
  // The room minus a smaller reserve. Once this is used up, a program can grow only if another is
  // paged out.
  Frames at_most;
};

// A plain value, with no lock.
class Ledger {
 public:
  // With `fixed_cache`, the file pool has exactly that share and the VM pool the rest.
  explicit Ledger(Frames budget, std::optional<Frames> fixed_cache = std::nullopt);

  void SetBudget(Frames budget, std::optional<Frames> fixed_cache);
  // From now until the next SetBudget, the budget follows what ObserveHost reports.
  void FollowHost();
  // The room for files falls at once, but rises by `largest_rise` at most.
  void ObserveHost(const HostRoom& room, Frames largest_rise);
  // Memory that belongs to neither pool and cannot be reclaimed, such as the inode table.
  void SetOverhead(Frames overhead) { overhead_ = overhead; }

  void Charge(PoolKind pool, Frames frames);
  void Release(PoolKind pool, Frames frames);
  void StartLaundry(PoolKind pool, Frames frames);
  void FinishLaundry(PoolKind pool, Frames frames);
  // Records that `victim` gave up `frames`. They count as granted to the other pool, up to the
  // number of its outstanding asks.
  void RecordReclaimed(PoolKind victim, Frames frames);

  bool Admits(Allocation allocation) const;

  Frames free() const;
  // What `pool` could still take: all free frames, or under a fixed split, those of its share.
  // While the budget follows the host, programs may also take most of the host's reserve.
  Frames FreeFor(PoolKind pool) const;

  // The current budget.
  Frames budget() const { return budget_; }
  bool follows_host() const { return follows_host_; }
  Frames overhead() const { return overhead_; }
  std::optional<Frames> fixed_cache() const { return fixed_cache_; }
  const Thresholds& thresholds() const { return thresholds_; }
  const Account& account(PoolKind pool) const { return accounts_[pool]; }

 private:
  void UpdateBudgetFromHost();

  Frames budget_;
  bool follows_host_ = false;
  std::optional<HostRoom> host_;
  std::optional<Frames> fixed_cache_;
  Thresholds thresholds_;
  Frames overhead_;
  PerPool<Account> accounts_;
  PerPool<Frames> open_asks_;
};

}  // namespace truce
