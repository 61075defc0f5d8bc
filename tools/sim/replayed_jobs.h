// The VM pool of a replay. A trace has only each job's reports, not its pages, so a job is a number
// of frames with one age. Whenever it runs, it needs as many as it used in the recording.

#pragma once

#include <map>

#include "base/clock.h"
#include "tools/sim/input/mount_trace.h"
#include "vmarb/core/frame_broker.h"

namespace truce::sim {

struct JobCounts {
  Frames references;
  Frames page_ins;
  Frames page_outs;
};

class ReplayedJobs final : public Pool {
 public:
  // The recording began at `start`.
  ReplayedJobs(FrameBroker& broker, const Clock& clock, Instant start)
      : broker_(broker), clock_(clock), start_(start) {}

  void Apply(const RecordedJob& report);
  void Apply(const RecordedExit& exit);
  const JobCounts& counts() const { return counts_; }

  std::optional<Instant> OldestAccess() override;
  Duration PenaltyOfOldest(Duration standard) override;
  ReclaimResult Reclaim(const ReclaimRequest& request) override;
  void RefillInactive() override {}

 private:
  struct Job {
    RecordedJob report;  // The latest.
    Frames resident;
    Instant last_use;
  };

  void SetResident(Job& job, Frames resident);
  // The job with the weakest claim to a frame, as VmPool judges it, or null.
  Job* Weakest();

  FrameBroker& broker_;
  const Clock& clock_;
  const Instant start_;
  std::map<int64_t, Job> jobs_;
  JobCounts counts_;
};

}  // namespace truce::sim
