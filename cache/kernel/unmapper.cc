#include "cache/kernel/unmapper.h"

#include <algorithm>
#include <utility>

#include "base/clock.h"

namespace truce {
namespace {

// An unmapping that is stuck behind a slow read holds up only the rest of its own batch.
constexpr int kUnmappingThreads = 3;
constexpr size_t kUnmappingsPerBatch = 16;
constexpr Duration kLaundryTimeout = std::chrono::milliseconds(100);

}  // namespace

Unmapper::Unmapper(FrameBroker& broker)
    : broker_(broker), queue_("truce-unmap", kUnmappingThreads) {}

void Unmapper::Post(std::vector<Unmapping> unmappings) {
  std::ranges::stable_sort(unmappings, {},
                           [](const Unmapping& one) { return one.file.kernel.get(); });
  std::vector<Unmapping> batch;
  for (Unmapping& unmapping : unmappings) {
    if (batch.size() == kUnmappingsPerBatch ||
        (!batch.empty() && batch.front().file.kernel != unmapping.file.kernel)) {
      Start(std::exchange(batch, {}));
    }
    batch.push_back(std::move(unmapping));
  }
  if (!batch.empty()) Start(std::move(batch));
}

bool Unmapper::IsWorkingOn(const FileIdentity& file, ByteRange range) const {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(batches_, [&](const Batch& batch) {
    const Unmapping* running = batch.running;
    return running != nullptr && running->file.kernel == file.kernel &&
           running->file.kernel_id == file.kernel_id && running->range.Overlaps(range);
  });
}

void Unmapper::WriteOffOverdueLaundry() {
  const Instant overdue = SystemClock().Now() - kLaundryTimeout;
  const MutexLock lock(mutex_);
  for (Batch& batch : batches_) {
    if (batch.posted > overdue) break;
    FinishLaundry(batch, batch.laundry);
  }
}

void Unmapper::Start(std::vector<Unmapping> unmappings) {
  const WorkQueue::LaneId mount = unmappings.front().file.kernel.get();
  Frames laundry;
  bool awaited = false;
  for (const Unmapping& unmapping : unmappings) {
    if (unmapping.laundry) laundry += unmapping.frames;
    awaited |= unmapping.laundry || unmapping.done != nullptr;
  }
  if (laundry > Frames(0)) broker_.StartLaundry(PoolKind::kFile, laundry);
  Batches::iterator batch;
  {
    const MutexLock lock(mutex_);
    batch = batches_.insert(batches_.end(), {std::move(unmappings), SystemClock().Now(), laundry});
  }
  queue_.Post(
      mount, [this, batch] { Run(batch); },
      awaited ? WorkQueue::Priority::kUrgent : WorkQueue::Priority::kOrdinary);
}

void Unmapper::Run(Batches::iterator batch) {
  for (Unmapping& unmapping : batch->unmappings) {
    {
      const MutexLock lock(mutex_);
      batch->running = &unmapping;
    }
    unmapping.file.kernel->Drop(unmapping.file.kernel_id, unmapping.range);
    broker_.Release(PoolKind::kFile, unmapping.frames);
    {
      const MutexLock lock(mutex_);
      batch->running = nullptr;
      if (unmapping.laundry) FinishLaundry(*batch, unmapping.frames);
    }
    unmapping.token.reset();
    if (unmapping.done != nullptr) unmapping.done->set_value();
  }
  Batches finished;  // Freed after unlocking, as it may hold the last reference to a mount.
  const MutexLock lock(mutex_);
  finished.splice(finished.end(), batches_, batch);
}

void Unmapper::FinishLaundry(Batch& batch, Frames frames) {
  frames = std::min(frames, batch.laundry);
  if (frames == Frames(0)) return;
  batch.laundry -= frames;
  broker_.FinishLaundry(PoolKind::kFile, frames);
}

}  // namespace truce
