#pragma once

#include <atomic>
#include <functional>
#include <future>

#include "tools/bench/contest/timeline.h"
#include "tools/bench/workloads/file_job.h"

namespace truce {

// Runs a job over and over, on a thread of its own. It runs at least once.
class JobLoop {
 public:
  // Runs the job once, and returns how long that took.
  using Job = std::function<absl::StatusOr<Duration>()>;

  // Adds each run to `runs`, which nobody else may use until the loop has stopped.
  JobLoop(Job job, Timeline& timeline, Timings& runs)
      : job_(std::move(job)),
        timeline_(timeline),
        result_(std::async(std::launch::async, [this, &runs] { return Repeat(runs); })) {}
  JobLoop(const FileJob& job, const Arena& arena, Timeline& timeline, Timings& runs)
      : JobLoop([job = job.StartedWith(arena.ForJob())] { return job.Run(); }, timeline, runs) {}
  ~JobLoop() { stop_ = true; }

  // Waits for the end of the current run. Call it once.
  absl::Status Stop() {
    stop_ = true;
    while (result_.wait_for(Timeline::kInterval) == std::future_status::timeout) timeline_.Watch();
    return result_.get();
  }

 private:
  absl::Status Repeat(Timings& runs) const {
    do {
      TRUCE_ASSIGN_OR_RETURN(const Duration took, job_());
      runs.Add(timeline_.Now(), took);
    } while (!stop_);
    return absl::OkStatus();
  }

  const Job job_;
  Timeline& timeline_;
  std::atomic<bool> stop_ = false;
  std::future<absl::Status> result_;
};

}  // namespace truce
