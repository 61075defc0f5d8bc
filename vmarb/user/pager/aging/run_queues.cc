#include "vmarb/user/pager/aging/run_queues.h"

#include <algorithm>

#include "base/check.h"

namespace truce {
namespace {

// Calls `visit` with each part of `range` that lies within one run.
template <typename Visit>
void ForEachRun(Range range, uint64_t run_size, Visit visit) {
  while (!range.empty()) {
    const Range part = range.Clip(RunAround(range.begin, run_size));
    visit(part);
    range.begin = part.end;
  }
}

}  // namespace

RunQueues::~RunQueues() {
  for (auto& [address, run] : runs_) queues_.Remove(run);
}

void RunQueues::Survey(std::span<const Range> mapped, Instant when) {
  std::map<uint64_t, Frames> sizes;
  for (const Range range : mapped) {
    ForEachRun(range, run_size_, [&](Range part) {
      sizes[RunAround(part.begin, run_size_).begin] += FramesOf(part);
    });
  }
  for (auto next = runs_.begin(); next != runs_.end();) {
    Run& run = (next++)->second;
    if (!sizes.contains(run.range.begin)) Remove(run);
  }
  for (const auto& [address, size] : sizes) {
    const auto [run, is_new] = FindOrAdd(address);
    queues_.Resize(run, std::min(size, FramesOf(run.range)));
    if (is_new) Renew(run, when);
  }
}

void RunQueues::Touched(Range pages, Touch touch, Instant now) {
  ForEachRun(pages, run_size_, [&](Range part) {
    const auto [run, is_new] = FindOrAdd(part.begin);
    queues_.Resize(run, std::min(run.frames() + FramesOf(part), FramesOf(run.range)));
    if (is_new && chooser_ != nullptr) newcomers_.push_back(run.range.begin);
    if (run.probe.Overlaps(part)) {
      run.probe = {};
      ++probes_touched_;
      Tell(PageEvent::kActivated, run);
    }
    Tell(PageEvent::kReferenced, run);
    if (is_new && touch == Touch::kReferenceFault) queues_.Deactivate(run);
    if (run.queue() == Queue::kInactive) return PagingQueues::Reference(run, now);
    PagingQueues::SetLastAccess(run, now);
    queues_.Activate(run);
  });
}

void RunQueues::Introduce(uint64_t address) {
  std::erase_if(newcomers_, [&](uint64_t newcomer) {
    Run* run = Find(newcomer);
    if (run != nullptr && run->range.Contains(address)) return false;
    if (run != nullptr) Announce(*run);
    return true;
  });
}

void RunQueues::Notify(PageEvent event, uint64_t address) {
  Run* run = Find(address);
  if (run == nullptr) return;
  Announce(*run);
  Tell(event, *run);
}

Run* RunQueues::NextToProbe(Instant seen_before, Instant now) {
  const QueuedRun* oldest = queues_.Front(Queue::kActive);
  if (oldest == nullptr || oldest->last_access() >= seen_before) return nullptr;
  auto* run = static_cast<Run*>(queues_.NextToDeactivate());
  if (run == nullptr) return nullptr;
  run->probed_at = now;
  if (run->probe.empty()) Tell(PageEvent::kDeactivated, *run);
  return run;
}

std::optional<RunQueues::Choice> RunQueues::Victims(size_t count, bool overrule, Instant now) {
  std::map<uint64_t, Run*> victims;
  if (chooser_ != nullptr && !overrule) {
    const std::optional<std::vector<uint64_t>> chosen = chooser_->Choose(count, now);
    if (!chosen) return std::nullopt;
    for (const uint64_t address : *chosen) {
      if (Run* run = Find(address)) victims.emplace(run->range.begin, run);
    }
  }
  Choice choice = {.overruled = chooser_ != nullptr && victims.empty()};
  const bool chosen = !victims.empty();
  for (size_t turns = chosen ? victims.size() : std::min(count, size()); turns > 0; --turns) {
    Run* next = Scan();
    if (!chosen) victims.emplace(next->range.begin, next);
  }
  for (const auto& [address, run] : victims) choice.runs.push_back(run);
  return choice;
}

void RunQueues::Remove(Run& run) {
  TRUCE_CHECK(Find(run.range.begin) == &run);
  Tell(PageEvent::kLeft, run);
  queues_.Remove(run);
  runs_.erase(run.range.begin);
}

void RunQueues::RemoveWithin(Range range) {
  for (auto next = runs_.lower_bound(range.begin);
       next != runs_.end() && next->second.range.end <= range.end;) {
    Remove((next++)->second);
  }
}

void RunQueues::Renew(Run& run, Instant now) {
  Tell(PageEvent::kLeft, run);
  run.introduced = false;
  Announce(run);
  PagingQueues::SetLastAccess(run, now);
  queues_.Activate(run);
}

Run* RunQueues::Find(uint64_t address) {
  const auto found = runs_.find(RunAround(address, run_size_).begin);
  return found == runs_.end() ? nullptr : &found->second;
}

const Run* RunQueues::AtOrAfter(uint64_t address) const {
  const auto found = runs_.lower_bound(address);
  return found == runs_.end() ? nullptr : &found->second;
}

std::vector<uint64_t> RunQueues::Introduced() const {
  std::vector<uint64_t> addresses;
  for (const auto& [address, run] : runs_) {
    if (run.introduced) addresses.push_back(address);
  }
  return addresses;
}

std::vector<Range> RunQueues::Ranges() const {
  std::vector<Range> ranges;
  for (const auto& [address, run] : runs_) Append(ranges, run.range);
  return ranges;
}

Frames RunQueues::inactive_shortfall() const {
  constexpr uint32_t kNeedProbes = BitOf(PageEvent::kReferenced) | BitOf(PageEvent::kActivated) |
                                   BitOf(PageEvent::kDeactivated) | BitOf(PageEvent::kDirtied);
  if (chooser_ != nullptr && (chooser_->events() & kNeedProbes) == 0) return {};
  return queues_.inactive_target() - queues_.inactive();
}

std::pair<Run&, bool> RunQueues::FindOrAdd(uint64_t address) {
  const Range range = RunAround(address, run_size_);
  const auto [entry, is_new] = runs_.try_emplace(range.begin);
  entry->second.range = range;
  return {entry->second, is_new};
}

void RunQueues::Announce(Run& run) {
  if (chooser_ == nullptr || std::exchange(run.introduced, true)) return;
  chooser_->Notify(PageEvent::kEntered, run.range.begin);
}

void RunQueues::Tell(PageEvent event, const Run& run) {
  if (run.introduced && (event == PageEvent::kLeft || (chooser_->events() & BitOf(event)) != 0)) {
    chooser_->Notify(event, run.range.begin);
  }
}

Run* RunQueues::Scan() {
  Run* run = NextUnreferenced();
  if (run == nullptr) run = static_cast<Run*>(queues_.Front(Queue::kActive));
  TRUCE_CHECK(run != nullptr);  // Every run is on a queue.
  // Move the run to the back of a queue, so that the next scan picks another. It stays inactive if
  // it still has a probe.
  if (run->probe.empty()) {
    queues_.Activate(*run);
  } else {
    queues_.Deactivate(*run);
  }
  return run;
}

}  // namespace truce
