// The file pool of a replay: the cache's own Residency, over blocks that hold no data. A write is
// saved at once, and there is no kernel, so every recorded use is seen.

#pragma once

#include <map>

#include "cache/replacement/residency.h"
#include "tools/sim/input/mount_trace.h"

namespace truce::sim {

struct FileCounts {
  Frames references;
  Frames misses;  // Pages read from the store.
};

class ReplayedFiles final : public Pool {
 public:
  // What Residency needs and a replay never uses. All replays may share one.
  struct UnusedDependencies {
    FrameBroker broker{BudgetSettings{}};
    PagePool pages;
    Unmapper unmapper{broker};
  };

  ReplayedFiles(FrameBroker& broker, const Clock& clock, UnusedDependencies& unused,
                std::string_view policy);

  void Apply(const RecordedBlock& event);
  const FileCounts& counts() const { return counts_; }

  std::optional<Instant> OldestAccess() override;
  bool WouldGainFromMoreFrames() override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override;

 private:
  struct File {
    explicit File(uint64_t key) : map({.history_key = key}) {}

    BlockMap map;
    int64_t next_in_sequence = -1;
  };

  std::map<uint64_t, File> files_;  // The blocks outlive the queues that they are on.
  Residency residency_;
  FileCounts counts_;
};

}  // namespace truce::sim
