#include "vmarb/kernel/process_pages.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <set>
#include <utility>

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr int kRunsInAProcess = 16;
// Runs and pieces are cut at multiples of a huge page, so that none has to be split.
constexpr uint64_t kHugePage = 2 << 20;
constexpr Frames kPiece = ToFrames(Bytes(kHugePage));
constexpr Frames kLargestOvershoot = ToFrames(MiB(16));

constexpr int kProbesInAPenalty = 4;
constexpr Duration kShortestProbePeriod = 250ms;
constexpr int kMostDoublings = 3;
constexpr int kProbesToDeactivate = 2;
// How long a reading of the mappings is trusted, and so how long one order may take.
constexpr Duration kFreshFor = 1s;

// A run counts as unused if no more of it than this was used.
Frames Tolerance(const QueuedRun& run) { return run.frames() / 128; }

Frames FramesIn(AddressRange range) { return ToFrames(Bytes(static_cast<int64_t>(range.size()))); }

// The stretch of `range` that holds about `frames`, if its `resident` pages are spread evenly.
uint64_t LengthHolding(Frames frames, AddressRange range, Frames resident) {
  const uint64_t sparseness = FramesIn(range).count() / std::max<int64_t>(resident.count(), 1);
  const uint64_t length = ToBytes(frames).count() * std::clamp<uint64_t>(sparseness, 1, 1 << 20);
  return std::max(std::bit_floor(length), kHugePage);
}

const SwappableMapping* MappingOf(AddressRange range, std::span<const SwappableMapping> mappings) {
  const auto next = std::ranges::upper_bound(
      mappings, range.begin, {}, [](const SwappableMapping& each) { return each.range.begin; });
  return next != mappings.begin() && next[-1].range.Contains(range) ? &next[-1] : nullptr;
}

}  // namespace

ProcessPages::ProcessPages(PageAccess& memory, const Clock& clock)
    : memory_(memory),
      clock_(clock),
      cpu_time_(memory.CpuTime()),
      created_(clock.Now()),
      last_ran_(created_) {}

ProcessPages::~ProcessPages() {
  for (auto& [start, run] : runs_) queues_.Remove(run);
}

ProcessPages::Activity ProcessPages::Sample() {
  NoticeRunning();
  if (!cpu_time_) return Activity::kEnded;
  return std::exchange(ran_since_sample_, false) ? Activity::kRan : Activity::kAsleep;
}

void ProcessPages::NoticeRunning() {
  const std::optional<Duration> cpu_time = memory_.CpuTime();
  if (std::exchange(cpu_time_, cpu_time) == cpu_time) return;
  ran_since_sample_ = true;
  last_ran_ = clock_.Now();
  cleared_since_ran_ = Frames(0);
  for (auto& [start, run] : runs_) {
    if (run.queue() == Queue::kNone) queues_.Activate(run);
  }
}

ProcessPages::Batch ProcessPages::Choose(auto wanted) {
  Batch candidates;
  for (auto& [start, run] : runs_) {
    if (wanted(run)) candidates.push_back(&run);
  }
  std::ranges::stable_sort(candidates, {}, &Run::probed);
  Batch batch;
  Frames size;
  std::set<const SwappableMapping*> taken;
  for (Run* run : candidates) {
    if (!batch.empty() && size + run->frames() > run_size_) continue;
    if (!taken.insert(MappingOf(run->range, mappings_)).second) continue;
    batch.push_back(run);
    size += run->frames();
  }
  return batch;
}

bool ProcessPages::Age(Duration penalty) {
  if (penalty == kForever) return false;
  const Instant now = clock_.Now();
  const Duration period = std::max(penalty / kProbesInAPenalty, kShortestProbePeriod);
  const auto due = [&](const Run& run) {
    if (run.queue() != Queue::kActive) return false;
    const int doublings = std::clamp(run.used_in_a_row - 1, 0, kMostDoublings);
    return !run.probed ||
           (last_ran_ > *run.probed && (now - *run.probed) / (1 << doublings) >= period);
  };
  const bool has_run = last_ran_ > mappings_read_.value_or(created_);
  if (mappings_read_) {
    if (now - *mappings_read_ < period / kRunsInAProcess) return false;
    if (cleared_since_ran_ >= run_size_ / 2) return false;
  }
  const bool may_have_new_runs = has_run && now - mappings_read_.value_or(Instant()) >= period;
  if (!may_have_new_runs &&
      std::ranges::none_of(runs_, [&](const auto& entry) { return due(entry.second); }))
    return false;

  const std::optional<Duration> cpu_time = memory_.CpuTime();
  ReadMappings();
  Probe(Choose(due), cpu_time);
  return true;
}

std::optional<Instant> ProcessPages::OldestAccess() {
  if (const QueuedRun* run = queues_.NextVictim()) return run->last_access();
  const bool runs_are_current = mappings_read_ && *mappings_read_ >= last_ran_;
  if (runs_are_current && queues_.Front(Queue::kActive) == nullptr) return std::nullopt;
  return last_ran_;
}

Frames ProcessPages::PageOut(Frames wanted, Instant used_before) {
  NoticeRunning();
  if (!mappings_read_ ||
      (last_ran_ > *mappings_read_ && clock_.Now() - *mappings_read_ >= kFreshFor)) {
    ReadMappings();
  }
  const Instant began = clock_.Now();
  Frames given;
  // The time limit ends the loop if a running process keeps reactivating runs that free nothing,
  // because their pages are shared with another process.
  for (; cpu_time_ && clock_.Now() - began < kFreshFor; NoticeRunning()) {
    Run* run = NextVictim(used_before, began);
    if (run == nullptr) break;
    given += PageOutPiece(*run);
    // The rest of a run would need another probe later, which costs more than to finish it now.
    if (given >= wanted + (run->queue() == Queue::kInactive ? kLargestOvershoot : Frames(0))) break;
  }
  return given;
}

void ProcessPages::ReadMappings() {
  mappings_ = memory_.Mappings();
  mappings_read_ = clock_.Now();
  Frames resident;
  for (const SwappableMapping& mapping : mappings_) resident += mapping.resident;
  run_size_ = std::max(resident / kRunsInAProcess, kPiece);

  for (auto entry = runs_.begin(); entry != runs_.end();) {
    Run& run = entry->second;
    const SwappableMapping* mapping = MappingOf(run.range, mappings_);
    if (mapping == nullptr) {
      queues_.Remove(run);
      entry = runs_.erase(entry);
      continue;
    }
    if (const auto before = std::exchange(run.unreferenced_before_probe, std::nullopt)) {
      const Frames rise = std::max(mapping->unreferenced() - *before, Frames(0));
      run.seen_unreferenced = std::min(run.seen_unreferenced + rise, run.frames());
    }
    ++entry;
  }
  for (const SwappableMapping& mapping : mappings_) CutIntoRuns(mapping);
}

void ProcessPages::CutIntoRuns(const SwappableMapping& mapping) {
  const uint64_t length = LengthHolding(run_size_, mapping.range, mapping.resident);
  uint64_t covered = mapping.range.begin;
  auto entry = runs_.lower_bound(covered);
  while (entry != runs_.end() && entry->first < mapping.range.end) {
    Run& run = entry->second;
    const auto next = std::next(entry);
    const uint64_t next_start =
        std::min(next == runs_.end() ? UINT64_MAX : next->first, mapping.range.end);
    // Discard runs of the wrong size, so that their range is divided again. A run is too short if
    // it borders a gap, left by a mapping that grew or by a discarded run, and `length` is over
    // twice its size. It is too long if `length` has shrunk, as when a sparse mapping fills up.
    const bool beside_gap = covered < run.range.begin || run.range.end < next_start;
    const bool unfit = (beside_gap && run.range.size() < length / 2) ||
                       (run.queue() == Queue::kActive && run.range.size() > length * 4);
    if (unfit) {
      queues_.Remove(run);
      runs_.erase(entry);
    } else {
      AddRuns(mapping, {covered, run.range.begin}, length);
      covered = run.range.end;
    }
    entry = next;
  }
  AddRuns(mapping, {covered, mapping.range.end}, length);
}

void ProcessPages::AddRuns(const SwappableMapping& mapping, AddressRange gap, uint64_t length) {
  const double density = static_cast<double>(mapping.resident.count()) /
                         static_cast<double>(FramesIn(mapping.range).count());
  for (uint64_t start = gap.begin; start < gap.end;) {
    Run& run = runs_[start];
    const bool is_last = gap.end - start <= length;
    run.range = {start, is_last ? gap.end : (start + length) / kHugePage * kHugePage};
    run.paged_out_to = start;
    // An estimate, until the first probe.
    const double frames = density * static_cast<double>(FramesIn(run.range).count());
    queues_.Resize(run, Frames(std::max<int64_t>(std::llround(frames), 1)));
    PagingQueues::SetLastAccess(run, last_ran_);
    queues_.Activate(run);
    start = run.range.end;
  }
}

void ProcessPages::Probe(const Batch& batch, std::optional<Duration> cpu_time) {
  if (batch.empty()) return;
  std::vector<AddressRange> ranges;
  for (Run* run : batch) {
    ranges.push_back(run->range);
    queues_.Resize(*run, memory_.PrivatePages(run->range).value_or(run->frames()));
  }
  memory_.ClearReferences(ranges);
  const std::vector<SwappableMapping> afterwards = memory_.Mappings();
  std::optional<bool> slept;  // Computed lazily, because it takes a scheduler tick.
  const auto slept_throughout = [&] {
    if (!slept) slept = memory_.CpuTime() == cpu_time && memory_.CpuTimeAfterTick() == cpu_time;
    return *slept;
  };

  for (Run* run : batch) {
    const SwappableMapping& before = *MappingOf(run->range, mappings_);
    const SwappableMapping* after = MappingOf(run->range, afterwards);
    const Frames fall = after != nullptr ? before.referenced - after->referenced : run->frames();
    // If the referenced count rose, the process was using other runs, which may have hidden a
    // decrease in this one.
    const bool no_fall = std::max(fall, Frames(0) - fall) <= Tolerance(*run);
    const bool unused =
        before.referenced <= Tolerance(*run) ||
        (no_fall && after != nullptr && (StillUnreferenced(*run, *after) || slept_throughout()));
    // A run with no private pages has nothing to lend. Counting it as used makes its probes back
    // off to the longest interval.
    RecordProbe(*run, /*used=*/!unused || run->frames() == Frames(0));
    if (unused) continue;
    // For rule 4, the next ReadMappings measures how many of the cleared pages stayed unreferenced.
    run->seen_unreferenced =
        std::max(run->seen_unreferenced - std::max(fall, Frames(0)), Frames(0));
    run->unreferenced_before_probe = before.unreferenced();
    cleared_since_ran_ += std::max(fall, Frames(0));
  }
}

bool ProcessPages::StillUnreferenced(const Run& run, const SwappableMapping& mapping) const {
  const Frames error = run.frames() / 32;
  if (run.seen_unreferenced < run.frames() - error) return false;
  Frames expected = run.seen_unreferenced;
  for (auto entry = runs_.lower_bound(mapping.range.begin);
       entry != runs_.end() && entry->first < mapping.range.end; ++entry) {
    const Run& other = entry->second;
    if (&other != &run && other.queue() == Queue::kInactive) expected += other.seen_unreferenced;
  }
  return mapping.unreferenced() >= expected - error;
}

void ProcessPages::RecordProbe(Run& run, bool used) {
  run.probed = clock_.Now();
  run.used_in_a_row = used ? std::min(run.used_in_a_row + 1, kMostDoublings + 1) : 0;
  run.unused_in_a_row = used ? 0 : std::min(run.unused_in_a_row + 1, kProbesToDeactivate);
  if (used) {
    NoticeRunning();
    PagingQueues::SetLastAccess(run, last_ran_);
    run.paged_out_to = run.range.begin;
    queues_.Activate(run);
  } else if (run.unused_in_a_row == kProbesToDeactivate && run.queue() == Queue::kActive) {
    queues_.Deactivate(run);
  }
}

ProcessPages::Run* ProcessPages::NextVictim(Instant used_before, Instant order_began) {
  const auto needs_second_look = [&](const Run& run) {
    return last_ran_ > *run.probed && *run.probed < order_began;
  };
  // A `used_before` of kNever means no age limit. Any run may then be paged out, but we still check
  // for references, so that unused runs go first.
  const bool all_are_old = used_before != kNever && last_ran_ <= used_before;
  while (auto* run = static_cast<Run*>(queues_.NextVictim())) {
    if (all_are_old) return run;
    if (run->last_access() > used_before) return nullptr;
    if (!needs_second_look(*run)) return run;
    const std::optional<Duration> cpu_time = memory_.CpuTime();
    ReadMappings();
    Probe(Choose([&](const Run& each) {
            return each.queue() == Queue::kInactive && each.last_access() <= used_before &&
                   needs_second_look(each);
          }),
          cpu_time);
  }
  return last_ran_ <= used_before ? static_cast<Run*>(queues_.Front(Queue::kActive)) : nullptr;
}

Frames ProcessPages::PageOutPiece(Run& run) {
  const AddressRange rest = {run.paged_out_to, run.range.end};
  const uint64_t length = LengthHolding(kPiece, rest, run.frames());
  const uint64_t end =
      rest.size() <= length ? rest.end : (rest.begin + length) / kHugePage * kHugePage;
  const Frames given = memory_.PageOut({rest.begin, end});
  queues_.Resize(run, std::max(run.frames() - given, Frames(0)));
  run.seen_unreferenced = std::max(run.seen_unreferenced - given, Frames(0));
  run.paged_out_to = end;
  if (end == run.range.end) {
    queues_.Remove(run);
    run.paged_out_to = run.range.begin;
    run.unused_in_a_row = 0;
    run.seen_unreferenced = Frames(0);
    PagingQueues::SetLastAccess(run, clock_.Now());
  }
  return given;
}

}  // namespace truce
