// Decides which runs of a process are probed and which are evicted, and when. It makes no system
// call: AgedMemory does the work.

#pragma once

#include <memory>
#include <random>
#include <span>
#include <vector>

#include "base/clock.h"
#include "vmarb/user/pager/aging/page_source.h"
#include "vmarb/user/pager/aging/probe_pace.h"
#include "vmarb/user/pager/aging/run_queues.h"

namespace truce {

// The memory of one process. Each call that returns true has made a request to the agent, after
// which no other may be made until the agent is idle again.
class AgedMemory {
 public:
  // No thread has run later than this.
  virtual Instant last_ran() const = 0;
  // Applies pending munmap, madvise, mremap and fork events. False if some are still outstanding,
  // in which case nothing can be evicted.
  virtual bool Settle() = 0;
  // Grows whenever pages leave the process.
  virtual int64_t eviction_progress() const = 0;

  // All the pages that could be evicted. It takes a while.
  virtual std::vector<Range> Survey() = 0;
  // The pages of a run that could be its probe.
  virtual std::vector<Range> ProbeCandidates(Range run) = 0;
  // Unmaps these pages, and keeps them in RAM.
  virtual bool PlaceProbes(std::span<const Range> probes, Instant now) = 0;
  // Unmaps a run, and queues its pages for page-out. `probe` may be empty.
  virtual bool Evict(Range run, Range probe, Instant now) = 0;

  // A run that lies in a memory object is not evicted. The object gives up pages of its own choice.
  virtual bool InObject(Range run) const = 0;
  virtual void ChooseObject(Range run) = 0;
  // Has the object given to ChooseObject, if any, evict pages. False if it has nothing to give.
  virtual bool EvictFromObject(Need need, Instant now) = 0;

 protected:
  ~AgedMemory() = default;
};

class ProcessAging {
 public:
  // A probe stays for at least this long, even if the penalty is shorter.
  static constexpr Duration kShortestProbe = std::chrono::seconds(1);

  // Pages that the first survey finds count as last used at `known_since`.
  ProcessAging(AgedMemory& memory, const Clock& clock, std::string_view policy,
               Instant known_since);

  // GiveWay and Age require an idle agent and no pending events (see AgedMemory::Settle), and start
  // at most one request. GiveWay evicts the next run in line, and is false if there is none.
  bool GiveWay(Need need, Instant now);
  // Finds out, without hurry, which runs go unused for longer than `penalty`, and evicts those.
  void Age(Duration penalty, Instant now);

  // A fault has come for this page, and is about to be served.
  void Faulted(uint64_t page);
  void Touched(Range pages, Touch touch, Instant now) { runs_.Touched(pages, touch, now); }

 private:
  void Survey(Instant now);
  // Returns how many probes it has asked for.
  int64_t Probe(int64_t most, Instant seen_before, Instant now);
  bool Evict(Run& run, Instant now);

  AgedMemory& memory_;
  const Clock& clock_;
  const std::unique_ptr<Chooser> chooser_;
  RunQueues runs_{kRunSize, chooser_.get()};
  ProbePace pace_;
  std::minstd_rand random_;

  Instant known_since_;
  Instant next_survey_;
  int64_t progress_at_survey_ = -1;
};

}  // namespace truce
