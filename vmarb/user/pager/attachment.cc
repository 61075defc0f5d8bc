#include "vmarb/user/pager/attachment.h"

#include <algorithm>

#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// Faults wait while the agent moves pages. If it takes longer than this it has been stopped, or is
// short of CPU, and loses the right to move any more.
constexpr Duration kTakeDeadline = 20ms;
constexpr Duration kPostponement = 1ms;
constexpr Duration kShortestProbe = 1s;
constexpr Duration kSurveyPeriod = 1s;
// Probes are placed some at a time.
constexpr Frames kProbeBatch(8 * kRunPages);

}  // namespace

Attachment::Attachment(const Parts& parts, std::unique_ptr<AddressSpace> space, Instant known_since)
    : parts_(parts),
      space_(std::move(space)),
      registration_(parts.view, *space_),
      chooser_(BuiltInChooser(parts.policy)),
      objects_({parts.store, parts.view, parts.activity, *space_, *this, parts.pins}),
      known_since_(known_since) {
  space_->SetOwner(this);
}

std::unique_ptr<AddressSpace> Attachment::Dissolve() && {
  space_->SetOwner(nullptr);
  // If the agent died with pages in its hands, the process is dying too. Until it has, nothing may
  // stand in for them.
  if (!in_transit_.empty() || objects_.has_external()) space_->Abandon();
  return std::move(space_);
}

void Attachment::OpenObject(Fd socket, const ObjectSetup& setup) {
  if (setup.range.Overlaps(agents().all()) || !space_->Register(setup.range)) {
    return ObjectLink::Refuse(socket, EINVAL);
  }
  RegisterMappings();
  objects_.Open(std::move(socket), setup);
}

bool Attachment::Restore() {
  const std::optional<Range> next = space_->Settle() ? NextToRestore() : std::nullopt;
  return next && space_->Restore(*next);
}

std::optional<Range> Attachment::NextToRestore() const {
  Range rest = kAllAddresses;
  for (; const MemoryObject* object = objects_.Find(rest); rest.begin = object->range().end) {
    const Range before = {rest.begin, object->range().begin};
    if (space_->FirstEvicted(before)) return before;
  }
  return space_->FirstEvicted(rest) ? std::optional(rest) : std::nullopt;
}

Instant Attachment::deadline() const {
  return may_read() ? kNever : parts_.agent.asked_at() + kTakeDeadline;
}

Instant Attachment::Serve(Allowance& allowance, Instant now) {
  if (now >= deadline()) Revoke();
  if (may_read()) space_->ServeFaults(allowance, in_transit_);
  if (now < postponed_until_) return postponed_until_;
  if (!objects_.empty() && parts_.agent.idle() && space_->Settle() && !TakeAgain(now)) {
    objects_.Continue(
        allowance, [this] { return parts_.agent.idle(); }, now);
    // Some may have been waiting for that.
    if (may_read()) space_->ServeFaults(allowance, in_transit_);
  }
  return std::min(deadline(), objects_.Advance(now));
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

bool Attachment::GiveWay(Need need, Instant now) {
  if (now < postponed_until_) return true;
  if (!space_->Settle() || TakeAgain(now) || Collect(need, now)) return !space_->gone();
  if (now >= next_survey_) Survey(now);
  if (running(now) && runs_.inactive_shortfall() >= kProbeBatch &&
      Probe(kRunPages, kNever, now) > 0) {
    return true;
  }

  while (true) {
    if (runs_.size() == 0 && !took_since_survey_) {
      next_survey_ = now;
      return false;
    }
    if (runs_.size() == 0) Survey(now);
    if (!space_->Settle()) return !space_->gone();
    const std::vector<Run*> victims = runs_.Victims(1, false, now)->runs;
    if (victims.empty()) continue;
    Run& run = *victims.front();
    MemoryObject* object = objects_.Find(run.range);
    if (object == nullptr) {
      if (Unmap(run, now)) return true;
      continue;
    }
    // These queues choose the object, and its own choose the pages.
    objects_.SetNextToEvict(object);
    const bool gives = Collect(need, now);
    if (gives) runs_.Renew(run, now);
    if (gives) return true;
    runs_.Remove(run);
  }
}

bool Attachment::Collect(Need need, Instant now) {
  MemoryObject* object = objects_.NextToEvict();
  if (object == nullptr) return false;
  // What it gives is gone at once, and never inactive.
  if (need == Need::kInactivePages && object->has_pager()) return true;
  const MemoryObject::Eviction eviction = object->GiveWay(running(now), now);
  objects_.SetNextToEvict(eviction == MemoryObject::Eviction::kNotYet ? object : nullptr);
  return eviction != MemoryObject::Eviction::kNothing;
}

void Attachment::Age(Duration penalty, Instant now) {
  if (now < postponed_until_) return;
  if (!space_->Settle() || TakeAgain(now) || Collect(Need::kFrames, now)) return;
  if (now >= next_survey_) Survey(now);
  const Duration probe_life = std::max(penalty, kShortestProbe);
  for (Run* run = runs_.NextUnreferenced(); run != nullptr; run = runs_.NextUnreferenced()) {
    // A probe in a process that has slept since says no more than its CPU time does.
    if (After(run->probed_at, probe_life) > parts_.activity.last_ran()) break;
    if (!space_->Settle()) return;
    MemoryObject* object = objects_.Find(run->range);
    if (object == nullptr) {
      if (Unmap(*run, now)) return;
      continue;
    }
    // Without a probe, as in read-only memory, nothing says that the run was idle.
    const bool idle = !run->probe.empty();
    runs_.Renew(*run, now);
    if (idle) return objects_.SetNextToEvict(object);
  }
  const Instant last_ran = parts_.activity.last_ran();
  const Duration round = probe_life / 4;
  const int64_t quota = pace_.Quota(std::ssize(runs_), runs_.probes_touched(), round, last_ran);
  pace_.NotePlaced(Probe(std::min<int64_t>(quota, kRunPages), last_ran - round, now));
}

FaultPlan Attachment::PlanFault(uint64_t page) {
  if (chooser_ != nullptr && runs_.Find(page) == nullptr) runs_.Introduce(page);
  return objects_.PlanFault(page);
}

bool Attachment::Protects(uint64_t page) const {
  const MemoryObject* object = objects_.Find(Range::OfPages(page, 1));
  return object != nullptr && object->tracks_writes();
}

void Attachment::Touched(Range pages, Touch touch) {
  const Instant now = SystemClock().Now();
  runs_.Touched(pages, touch, now);
  if (MemoryObject* object = objects_.Find(pages)) {
    object->Touched(pages.Clip(object->range()), touch, now);
  }
}

uint64_t Attachment::Ask(Way way, std::span<const Range> ranges, Instant now) {
  if (ranges.empty()) return 0;
  if (way == Way::kDiscard || way == Way::kMakeResident) {
    ranges = ranges.first(std::min<size_t>(ranges.size(), kRunPages));
    took_since_survey_ |= way == Way::kDiscard;
    // The mapping may not have been writable at the last look.
    if (way == Way::kMakeResident) RegisterMappings();
    const bool sent = way == Way::kDiscard ? parts_.agent.Discard(ranges, now)
                                           : parts_.agent.Unshare(ranges, now);
    return sent ? ranges.back().end : 0;
  }
  registration_.Review();
  std::vector<Range> takeable;
  for (const Range range : ranges) {
    for (const Range part : registration_.Takeable(range)) takeable.push_back(part);
  }
  return Take(way, takeable, now) ? parts_.agent.asked().back().end : 0;
}

void Attachment::Changed(const MemoryEvent& event) {
  if (event.range.Clip(agents().head()) != event.range) registration_.Changed(event);
  objects_.Changed(event);
}

void Attachment::Survey(Instant now) {
  RegisterMappings();
  registration_.Review();
  std::vector<Range> evictable;
  Range rest = kAllAddresses;
  const auto add = [&](const std::vector<Range>& more) {
    evictable.insert(evictable.end(), more.begin(), more.end());
  };
  objects_.ForEach([&](const MemoryObject& object) {
    add(registration_.Takeable({rest.begin, object.range().begin}));
    add(object.Evictable());
    rest.begin = object.range().end;
  });
  add(registration_.Takeable(rest));
  runs_.Survey(evictable, std::exchange(known_since_, now));
  took_since_survey_ = false;
  next_survey_ = now + std::max(kSurveyPeriod, (SystemClock().Now() - now) * 100);
}

int64_t Attachment::Probe(int64_t most, Instant seen_before, Instant now) {
  std::vector<Range> probes;
  while (std::ssize(probes) < most) {
    Run* run = runs_.NextToProbe(seen_before, now);
    if (run == nullptr) break;
    if (!run->probe.empty()) continue;
    std::vector<Range> takeable = registration_.Takeable(run->range);
    if (const MemoryObject* object = objects_.Find(run->range)) {
      std::erase_if(takeable, [&](Range part) { return object->pinned().Overlaps(part); });
    }
    if (takeable.empty()) continue;
    const Range part = takeable[random_() % takeable.size()];
    run->probe = Range::OfPages(part.begin + random_() % part.pages() * kPageSize, 1);
    probes.push_back(run->probe);
  }
  return Take(Way::kHold, probes, now) ? std::ssize(probes) : 0;
}

bool Attachment::Unmap(Run& run, Instant now) {
  const Range range = run.range;
  space_->PutBack(run.probe);
  runs_.Remove(run);
  registration_.Review();
  return Take(Way::kUnmap, registration_.Takeable(range), now);
}

bool Attachment::TakeAgain(Instant now) {
  std::vector<Range> takeable;
  for (const Range range : std::exchange(again_, {})) {
    for (const Range part : registration_.Takeable(range)) takeable.push_back(part);
  }
  is_second_try_ = Take(way_, takeable, now);
  return is_second_try_;
}

bool Attachment::Take(Way way, std::span<const Range> ranges, Instant now) {
  for (const Range range : ranges) {
    if (MemoryObject* object = objects_.Find(range))
      object->AboutToTake(range.Clip(object->range()));
  }
  if (ranges.empty() || !parts_.agent.Take(ranges, now)) return false;
  way_ = way;
  for (const Range range : parts_.agent.asked()) in_transit_.Insert(range, {});
  return true;
}

std::vector<Range> Attachment::MovedOf(const AgentAnswer::Piece& piece) const {
  if (piece.moved) return {piece.range};
  // Zeros that went unreported come back by themselves, but an object must hear if they are new.
  if (!in_transit_.Overlaps(piece.range) || objects_.Find(piece.range) == nullptr) return {};
  return parts_.view.Holes(piece.range);
}

void Attachment::Record(AgentAnswer& answer, Instant now) {
  if (answer.postponed) {
    // The same request is made again in a moment.
    again_.assign(parts_.agent.asked().begin(), parts_.agent.asked().end());
    is_second_try_ = true;
    in_transit_.clear();
    postponed_until_ = now + kPostponement;
    return;
  }
  if (!std::exchange(is_second_try_, false)) again_ = std::move(answer.shared);
  parts_.activity.Look(now);
  const Slice all = parts_.store.Accept(std::move(answer.pages), parts_.activity.last_ran());
  for (const AgentAnswer::Piece& piece : answer.pieces) {
    for (const Range range : MovedOf(piece)) {
      const uint64_t first = piece.first + Range{piece.range.begin, range.begin}.pages();
      space_->Record(range, all.Sub(first, range.pages()));
      if (MemoryObject* object = objects_.Find(range)) {
        object->Taken(range, all.batch().memory().page(first));
      }
      took_since_survey_ = true;
    }
  }
  in_transit_.clear();
  if (way_ == Way::kUnmap) parts_.store.Queue(all.batch());
}

}  // namespace truce
