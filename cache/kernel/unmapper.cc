#include "cache/kernel/unmapper.h"

#include <algorithm>

namespace truce {
namespace {

// One that is stuck behind a slow read holds up only the rest of its own job.
constexpr int kUnmappingThreads = 3;
constexpr ptrdiff_t kUnmappingsPerJob = 16;

}  // namespace

Unmapper::Unmapper(FrameBroker& broker)
    : broker_(broker), queue_("truce-unmap", kUnmappingThreads) {}

void Unmapper::Post(std::vector<Unmapping> unmappings) {
  for (auto next = unmappings.begin(); next != unmappings.end();) {
    const auto end = next + std::min(kUnmappingsPerJob, unmappings.end() - next);
    std::vector<Unmapping> job(std::make_move_iterator(next), std::make_move_iterator(end));
    next = end;
    Frames laundry;
    bool awaited = false;
    for (const Unmapping& unmapping : job) {
      if (unmapping.laundry) laundry += unmapping.frames;
      awaited |= unmapping.laundry || unmapping.done != nullptr;
    }
    if (laundry > Frames(0)) broker_.StartLaundry(PoolKind::kFile, laundry);
    queue_.Post(
        [this, job = std::move(job)]() mutable {
          for (Unmapping& unmapping : job) Run(std::move(unmapping));
        },
        awaited ? WorkQueue::Priority::kUrgent : WorkQueue::Priority::kOrdinary);
  }
}

bool Unmapper::IsWorkingOn(const FileIdentity& file, ByteRange range) const {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(running_, [&](const Unmapping* running) {
    return running->file.kernel == file.kernel && running->file.kernel_id == file.kernel_id &&
           running->range.Overlaps(range);
  });
}

void Unmapper::Run(Unmapping unmapping) {
  {
    const MutexLock lock(mutex_);
    running_.push_back(&unmapping);
  }
  unmapping.file.kernel->Drop(unmapping.file.kernel_id, unmapping.range);
  {
    const MutexLock lock(mutex_);
    std::erase(running_, &unmapping);
  }
  broker_.Release(PoolKind::kFile, unmapping.frames);
  if (unmapping.laundry) broker_.FinishLaundry(PoolKind::kFile, unmapping.frames);
  unmapping.token.reset();
  if (unmapping.done != nullptr) unmapping.done->set_value();
}

}  // namespace truce
