#include "vmarb/user/pager/aging/process_aging.h"

#include <algorithm>

#include "base/check.h"
#include "vmarb/user/pager/process/activity.h"

namespace truce {
namespace {

constexpr Duration kSurveyPeriod = std::chrono::seconds(1);
// The pause after a survey is at least this many times its cost.
constexpr int kSurveyPause = 100;
// Under pressure, probes are placed only when at least this much needs them.
constexpr Frames kProbeBatch(8 * kRunPages);
constexpr int kRoundsAProbeLife = 4;

}  // namespace

ProcessAging::ProcessAging(AgedMemory& memory, const Clock& clock, std::string_view policy,
                           Instant known_since)
    : memory_(memory), clock_(clock), chooser_(BuiltInChooser(policy)), known_since_(known_since) {}

bool ProcessAging::GiveWay(Need need, Instant now) {
  if (memory_.EvictFromObject(need, now)) return true;
  if (now >= next_survey_) Survey(now);
  const bool running = now - memory_.last_ran() < kAsleep;
  if (running && runs_.inactive_shortfall() >= kProbeBatch && Probe(kRunPages, kNever, now) > 0) {
    return true;
  }

  while (true) {
    if (runs_.size() == 0 && memory_.eviction_progress() == progress_at_survey_) {
      next_survey_ = now;
      return false;
    }
    if (runs_.size() == 0) Survey(now);
    if (!memory_.Settle()) return true;
    const std::vector<Run*> victims = runs_.Victims(1, false, now)->runs;
    if (victims.empty()) continue;
    Run& run = *victims.front();
    if (!memory_.InObject(run.range)) {
      if (Evict(run, now)) return true;
      continue;
    }
    memory_.ChooseObject(run.range);
    if (memory_.EvictFromObject(need, now)) {
      runs_.Renew(run, now);
      return true;
    }
    runs_.Remove(run);
  }
}

void ProcessAging::Age(Duration penalty, Instant now) {
  if (memory_.EvictFromObject(Need::kFrames, now)) return;
  if (now >= next_survey_) Survey(now);
  const Duration probe_life = std::max(penalty, kShortestProbe);
  const Instant last_ran = memory_.last_ran();
  for (Run* run = runs_.NextUnreferenced(); run != nullptr; run = runs_.NextUnreferenced()) {
    // An untouched probe counts only if the process was still running `probe_life` after it was
    // placed. If the process has slept since, its CPU time already dates its pages.
    if (After(run->probed_at, probe_life) > last_ran) break;
    if (!memory_.Settle()) return;
    if (!memory_.InObject(run->range)) {
      if (Evict(*run, now)) return;
      continue;
    }
    // A run without a probe, as in read-only memory, has not been shown to be idle.
    const bool idle = !run->probe.empty();
    runs_.Renew(*run, now);
    if (idle) return memory_.ChooseObject(run->range);
  }
  const Duration round = probe_life / kRoundsAProbeLife;
  const int64_t quota = pace_.Quota(std::ssize(runs_), runs_.probes_touched(), round, last_ran);
  pace_.NotePlaced(Probe(std::min<int64_t>(quota, kRunPages), last_ran - round, now));
}

void ProcessAging::Faulted(uint64_t page) {
  if (chooser_ != nullptr && runs_.Find(page) == nullptr) runs_.Introduce(page);
}

void ProcessAging::Survey(Instant now) {
  runs_.Survey(memory_.Survey(), std::exchange(known_since_, now));
  progress_at_survey_ = memory_.eviction_progress();
  next_survey_ = now + std::max(kSurveyPeriod, (clock_.Now() - now) * kSurveyPause);
}

int64_t ProcessAging::Probe(int64_t most, Instant seen_before, Instant now) {
  std::vector<Range> probes;
  while (std::ssize(probes) < most) {
    Run* run = runs_.NextToProbe(seen_before, now);
    if (run == nullptr) break;
    if (!run->probe.empty()) continue;
    const std::vector<Range> candidates = memory_.ProbeCandidates(run->range);
    if (candidates.empty()) continue;
    const Range part = candidates[random_() % candidates.size()];
    run->probe = Range::OfPages(part.begin + random_() % part.pages() * kPageSize, 1);
    TRUCE_CHECK(run->range.Contains(run->probe.begin));
    probes.push_back(run->probe);
  }
  return !probes.empty() && memory_.PlaceProbes(probes, now) ? std::ssize(probes) : 0;
}

bool ProcessAging::Evict(Run& run, Instant now) {
  const Range range = run.range;
  const Range probe = run.probe;
  runs_.Remove(run);
  return memory_.Evict(range, probe, now);
}

}  // namespace truce
