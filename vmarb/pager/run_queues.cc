#include "vmarb/pager/run_queues.h"

#include <algorithm>

namespace truce {
namespace {

// Calls `visit` with each part of `range` that lies within one run.
template <typename Visit>
void ForEachRun(Range range, Visit visit) {
  while (!range.empty()) {
    const Range part = range.Clip(RunAround(range.begin));
    visit(part);
    range.begin = part.end;
  }
}

Frames FramesOf(Range range) { return Frames(static_cast<int64_t>(range.pages())); }

}  // namespace

void RunQueues::Survey(std::span<const Range> mapped, Instant when) {
  std::map<uint64_t, Frames> sizes;
  for (const Range range : mapped) {
    ForEachRun(range, [&](Range part) { sizes[RunAround(part.begin).begin] += FramesOf(part); });
  }
  for (auto next = runs_.begin(); next != runs_.end();) {
    Run& run = (next++)->second;
    if (!sizes.contains(run.range.begin)) Remove(run);
  }
  for (const auto& [address, size] : sizes) {
    const auto [run, is_new] = Find(address);
    queues_.Resize(run, size);
    if (!is_new) continue;
    PagingQueues::SetLastAccess(run, when);
    queues_.Activate(run);
  }
}

void RunQueues::Touched(Range pages, Touch touch, Instant now) {
  ForEachRun(pages, [&](Range part) {
    const auto [run, is_new] = Find(part.begin);
    queues_.Resize(run, std::min(run.frames() + FramesOf(part), Frames(kRunPages)));
    if (run.probe.Overlaps(part)) run.probe = {};
    if (is_new && touch == Touch::kReferenceFault) queues_.Deactivate(run);
    if (run.queue() == Queue::kInactive) return PagingQueues::Reference(run, now);
    PagingQueues::SetLastAccess(run, now);
    queues_.Activate(run);
  });
}

Run* RunQueues::NextToProbe(Instant seen_before, Instant now) {
  const QueuedRun* oldest = queues_.Front(Queue::kActive);
  if (oldest == nullptr || oldest->last_access() >= seen_before) return nullptr;
  auto* run = static_cast<Run*>(queues_.NextToDeactivate());
  if (run != nullptr) run->probed_at = now;
  return run;
}

Run* RunQueues::NextVictim() {
  Run* run = NextUnreferenced();
  return run != nullptr ? run : static_cast<Run*>(queues_.Front(Queue::kActive));
}

void RunQueues::Remove(Run& run) {
  queues_.Remove(run);
  runs_.erase(run.range.begin);
}

std::pair<Run&, bool> RunQueues::Find(uint64_t address) {
  const Range range = RunAround(address);
  const auto [entry, is_new] = runs_.try_emplace(range.begin);
  entry->second.range = range;
  return {entry->second, is_new};
}

}  // namespace truce
