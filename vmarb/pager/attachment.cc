#include "vmarb/pager/attachment.h"

#include <algorithm>

#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// Faults wait while the agent moves pages. If it takes longer than this it has been stopped, or is
// short of CPU, and loses the right to move any more.
constexpr Duration kTakeDeadline = 20ms;
constexpr Duration kShortestProbe = 1s;
constexpr Duration kSurveyPeriod = 1s;
// Probes are placed some at a time.
constexpr Frames kProbeBatch(8 * kRunPages);

}  // namespace

Attachment::Attachment(const Parts& parts, std::unique_ptr<AddressSpace> space, Instant known_since)
    : parts_(parts),
      space_(std::move(space)),
      enrollment_(parts.view, *space_),
      known_since_(known_since) {
  space_->SetOccupant(this);
}

std::unique_ptr<AddressSpace> Attachment::Dissolve() && {
  space_->SetOccupant(nullptr);
  // If the agent died with pages in its hands, the process is dying too. Until it has, nothing may
  // stand in for them.
  if (!in_transit_.empty()) space_->Abandon();
  return std::move(space_);
}

Instant Attachment::deadline() const {
  return may_read() ? kNever : parts_.agent.asked_at() + kTakeDeadline;
}

void Attachment::Serve(Allowance& allowance, Instant now) {
  if (now >= deadline()) Revoke();
  if (may_read()) space_->ServeFaults(allowance, in_transit_);
}

void Attachment::Revoke() {
  // The kernel moves pages only to a registered place, and finishes a move before it lets go.
  space_->userfault().Unregister(agents().staging());
  revoked_ = true;
  // An agent that was stopped before it began has nothing that anyone need wait for.
  const bool untouched = std::ranges::all_of(parts_.agent.asked(), [&](Range range) {
    return parts_.view.ResidentRegistered(range) == std::vector{range};
  });
  if (untouched && space_->userfault().Probe() == UserfaultFile::Outcome::kDone)
    in_transit_.clear();
}

void Attachment::Hear(AgentAnswer& answer, Instant now) {
  if (answer.kind == AgentMessage::Kind::kTaken) return Record(answer, now);
  if (std::exchange(revoked_, false)) Prepare();
  if (!again_.empty() && !is_second_try_) is_second_try_ = parts_.agent.Unshare(again_, now);
}

bool Attachment::GiveWay(Instant now) {
  if (!space_->Settle() || TakeAgain(now)) return !space_->gone();
  if (now >= next_survey_) Survey(now);
  const bool running = now - parts_.activity.last_ran() < kAsleep;
  if (running && runs_.inactive_shortfall() >= kProbeBatch && Probe(kNever, now)) return true;

  while (true) {
    if (runs_.size() == 0 && !took_since_survey_) {
      next_survey_ = now;
      return false;
    }
    if (runs_.size() == 0) Survey(now);
    if (!space_->Settle()) return !space_->gone();
    Run* run = runs_.NextVictim();
    if (run != nullptr && Unmap(*run, now)) return true;
  }
}

void Attachment::Age(Duration penalty, Instant now) {
  if (!space_->Settle() || TakeAgain(now)) return;
  if (now >= next_survey_) Survey(now);
  const Duration probe_life = std::max(penalty, kShortestProbe);
  for (Run* run = runs_.NextUnreferenced(); run != nullptr; run = runs_.NextUnreferenced()) {
    // A probe in a process that has slept since says no more than its CPU time does.
    if (After(run->probed_at, probe_life) > parts_.activity.last_ran()) break;
    if (!space_->Settle() || Unmap(*run, now)) return;
  }
  Probe(parts_.activity.last_ran() - probe_life / 4, now);
}

void Attachment::Touched(Range pages, Touch touch) {
  runs_.Touched(pages, touch, SystemClock().Now());
}

void Attachment::Changed(const MemoryEvent& event) {
  if (event.range != agents().staging()) enrollment_.Changed(event);
}

void Attachment::Survey(Instant now) {
  Enroll();
  enrollment_.Review();
  runs_.Survey(enrollment_.Takeable(kAllAddresses), std::exchange(known_since_, now));
  took_since_survey_ = false;
  next_survey_ = now + std::max(kSurveyPeriod, (SystemClock().Now() - now) * 100);
}

bool Attachment::Probe(Instant seen_before, Instant now) {
  std::vector<Range> probes;
  while (probes.size() < kRunPages) {
    Run* run = runs_.NextToProbe(seen_before, now);
    if (run == nullptr) break;
    if (!run->probe.empty()) continue;
    const std::vector<Range> takeable = enrollment_.Takeable(run->range);
    if (takeable.empty()) continue;
    const Range part = takeable[random_() % takeable.size()];
    run->probe = Range::OfPages(part.begin + random_() % part.pages() * kPageSize, 1);
    probes.push_back(run->probe);
  }
  return Take(Purpose::kProbe, probes, now);
}

bool Attachment::Unmap(Run& run, Instant now) {
  const Range range = run.range;
  space_->PutBack(run.probe);
  runs_.Remove(run);
  enrollment_.Review();
  return Take(Purpose::kUnmap, enrollment_.Takeable(range), now);
}

bool Attachment::TakeAgain(Instant now) {
  std::vector<Range> takeable;
  for (const Range range : std::exchange(again_, {})) {
    for (const Range part : enrollment_.Takeable(range)) takeable.push_back(part);
  }
  is_second_try_ = Take(purpose_, takeable, now);
  return is_second_try_;
}

bool Attachment::Take(Purpose purpose, std::span<const Range> ranges, Instant now) {
  if (ranges.empty() || !parts_.agent.Take(ranges, now)) return false;
  purpose_ = purpose;
  for (const Range range : parts_.agent.asked()) in_transit_.Insert(range, {});
  return true;
}

void Attachment::Record(AgentAnswer& answer, Instant now) {
  in_transit_.clear();
  if (!std::exchange(is_second_try_, false)) again_ = std::move(answer.shared);
  if (answer.moved.empty()) return;

  took_since_survey_ = true;
  parts_.activity.Look(now);
  const Slice all = parts_.depot.Accept(std::move(answer.pages), parts_.activity.last_ran());
  uint64_t first = 0;
  for (const Range range : answer.moved) {
    space_->Record(range, all.Sub(first, range.pages()));
    first += range.pages();
  }
  if (purpose_ == Purpose::kUnmap) parts_.depot.Queue(all.parcel());
}

}  // namespace truce
