#pragma once

#include <atomic>
#include <future>

#include "tools/bench/contest/timeline.h"
#include "tools/bench/workloads/file_job.h"

namespace truce {

// Runs a job over and over in an arena, on a thread of its own.
class JobLoop {
 public:
  // Adds each run to `runs`, which is its own until it has stopped.
  JobLoop(const FileJob& job, const Arena& arena, Timeline& timeline, Timings& runs)
      : job_(job.StartedWith(arena.ForJob())),
        timeline_(timeline),
        result_(std::async(std::launch::async, [this, &runs] { return Repeat(runs); })) {}
  ~JobLoop() { stop_ = true; }

  // Waits for the end of the current run. Call this or Finish, once.
  absl::Status Stop() {
    stop_ = true;
    while (result_.wait_for(Timeline::kInterval) == std::future_status::timeout) timeline_.Watch();
    return result_.get();
  }

  // Stops, leaves the timeline, and checks the job's output.
  absl::Status Finish() {
    TRUCE_RETURN_IF_ERROR(Stop());
    TRUCE_RETURN_IF_ERROR(timeline_.Leave());
    return job_.CheckOutput();
  }

 private:
  absl::Status Repeat(Timings& runs) const {
    do {
      TRUCE_ASSIGN_OR_RETURN(const Duration took, job_.Run());
      runs.Add(timeline_.Now(), took);
    } while (!stop_);
    return absl::OkStatus();
  }

  const FileJob job_;
  Timeline& timeline_;
  std::atomic<bool> stop_ = false;
  std::future<absl::Status> result_;
};

}  // namespace truce
