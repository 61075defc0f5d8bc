// The back end that a replay plugs into the daemon's real VM pool. A trace has only each job's
// reports, not its pages. So a job here is a number of frames that all have the same age, and each
// time that it runs, it needs as many frames as it used in the recording.

#pragma once

#include <map>

#include "base/clock.h"
#include "tools/sim/input/mount_trace.h"
#include "vmarb/core/frame_broker.h"
#include "vmarb/jobs/vm_job.h"
#include "vmarb/jobs/vm_pool.h"

namespace truce::sim {

struct JobCounts {
  Frames references;
  Frames page_ins;
  Frames page_outs;
};

class ReplayedJobs {
 public:
  // The recording began at `start`.
  ReplayedJobs(FrameBroker& broker, const Clock& clock, Instant start)
      : broker_(broker), clock_(clock), start_(start), pool_(broker, clock) {}
  ~ReplayedJobs();

  void Apply(const RecordedJob& report);
  void Apply(const RecordedExit& exit);

  VmPool& pool() { return pool_; }
  const JobCounts& counts() const { return counts_; }

 private:
  // It pages out at once, so it is never busy.
  class Job final : public VmJob {
   public:
    Job(ReplayedJobs& backend, const RecordedJob& first_report);
    ~Job() override { SetResident(Frames(0)); }

    void Update(const RecordedJob& report);

    JobStats Stats() const override { return {.id = report_.id, .resident = resident_}; }
    std::vector<ProcessStats> Processes() const override { return {}; }
    JobReclaimInfo ReclaimInfo() const override;
    void SetDirectives(const JobDirectives& /*directives*/) override {}
    void Reclaim(Frames frames, Instant used_before) override;

   private:
    void SetResident(Frames resident);

    ReplayedJobs& backend_;
    RecordedJob report_;  // The latest.
    Frames resident_;
    Instant last_use_;
  };

  FrameBroker& broker_;
  const Clock& clock_;
  const Instant start_;
  VmPool pool_;
  JobCounts counts_;
  std::map<int64_t, Job> jobs_;
};

}  // namespace truce::sim
