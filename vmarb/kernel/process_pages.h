// Learns which of a process's pages are idle, and pages those out: Mach's queues, driven by the
// kernel's reference bits.
//
// The process's memory is cut into runs of about a sixteenth each. To *probe* a run is to read the
// number of referenced pages in its mapping, clear the run's bits, and read the number again. The
// decrease is how much of the run was used since its last probe.
//
// Rules:
//  1. A process whose CPU time does not advance has used nothing, so it needs no probes.
//  2. A run becomes inactive once two probes in a row have found it unused.
//  3. An inactive run is probed once more before it is paged out. If it was used, it becomes active
//     again.
//  4. A page in constant use is referenced again before the second reading, so it shows no
//     decrease. If the process ran during a probe, the run therefore counts as unused only if an
//     earlier probe raised the mapping's unreferenced pages by the run's size, and they are still
//     there.
//  5. A cleared bit slows the next touch of that page. So at most one run's worth is cleared
//     between two times that the process runs, and runs in use are probed less and less often.

#pragma once

#include <map>
#include <optional>
#include <vector>

#include "base/clock.h"
#include "vmarb/core/paging_queues.h"
#include "vmarb/kernel/page_access.h"

namespace truce {

// Has no lock.
class ProcessPages {
 public:
  // Both outlive this object. The process counts as having run just now.
  ProcessPages(PageAccess& memory, const Clock& clock);
  ~ProcessPages();
  ProcessPages(const ProcessPages&) = delete;
  ProcessPages& operator=(const ProcessPages&) = delete;

  enum class Activity { kAsleep, kRan, kEnded };
  // What the process has done since the last call. It is cheap.
  Activity Sample();

  // Probes the runs that are due, at a pace that follows from `penalty`. False if it had nothing to
  // do.
  bool Age(Duration penalty);

  // When the longest-unused run was last used. Empty if all are paged out.
  std::optional<Instant> OldestAccess();
  // Pages out about `wanted` frames that were last used before `used_before`. Returns how many.
  Frames PageOut(Frames wanted, Instant used_before);

 private:
  struct Run : QueuedRun {
    AddressRange range;
    uint64_t paged_out_to = 0;  // A run is paged out in pieces, from its start.
    std::optional<Instant> probed;
    int used_in_a_row = 0;
    int unused_in_a_row = 0;
    Frames seen_unreferenced;  // For rule 4.
    // Its mapping's unreferenced pages just before a probe whose effect is yet to be read.
    std::optional<Frames> unreferenced_before_probe;
  };
  using Batch = std::vector<Run*>;

  void NoticeRunning();
  // Reads the mappings, and makes the runs fit them.
  void ReadMappings();
  void CutIntoRuns(const SwappableMapping& mapping);
  void AddRuns(const SwappableMapping& mapping, AddressRange gap, uint64_t length);
  // Chooses runs to probe among those that `wanted` accepts, the least recently probed first. The
  // batch has about one run's worth of pages. It has at most one run of each mapping, because the
  // kernel counts references only per mapping.
  Batch Choose(auto wanted);
  // The mappings must have been read just before, and `cpu_time` just before that.
  void Probe(const Batch& batch, std::optional<Duration> cpu_time);
  bool StillUnreferenced(const Run& run, const SwappableMapping& mapping) const;
  void RecordProbe(Run& run, bool used);

  Run* NextVictim(Instant used_before, Instant order_began);
  Frames PageOutPiece(Run& run);

  PageAccess& memory_;
  const Clock& clock_;
  std::optional<Duration> cpu_time_;
  const Instant created_;
  Instant last_ran_;
  bool ran_since_sample_ = false;

  std::vector<SwappableMapping> mappings_;
  std::optional<Instant> mappings_read_;
  Frames run_size_;
  // By start address. A run that is paged out is on no queue until the process runs again.
  std::map<uint64_t, Run> runs_;
  PagingQueues queues_;
  Frames cleared_since_ran_;
};

}  // namespace truce
