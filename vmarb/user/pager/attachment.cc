#include "vmarb/user/pager/attachment.h"

#include <algorithm>
#include <cerrno>

namespace truce {

Attachment::Attachment(const Parts& parts, std::unique_ptr<AddressSpace> space, Instant known_since)
    : parts_(parts),
      space_(std::move(space)),
      registration_(parts.view, *space_, parts.scope),
      objects_({parts.store, parts.view, parts.activity, *space_, evictor_, parts.pins}),
      evictor_(
          {parts.store, parts.view, parts.activity, parts.agent, *space_, registration_, objects_}),
      aging_(*this, parts.clock, parts.policy, known_since) {
  space_->SetOwner(this);
}

std::unique_ptr<AddressSpace> Attachment::Dissolve() && {
  space_->SetOwner(nullptr);
  // If the agent died with pages in transit, the process is dying too. Until it is gone, faults
  // must not be answered with zeros in place of those pages, or of an external object's.
  if (has_pages_in_transit() || objects_.has_external()) space_->Abandon();
  return std::move(space_);
}

void Attachment::OpenObject(Fd socket, const ObjectSetup& setup) {
  if (!registration_.RegisterObject(setup.range)) return ObjectLink::Refuse(socket, EINVAL);
  objects_.Open(std::move(socket), setup);
}

std::optional<Range> Attachment::NextToRestore() const {
  Range rest = kAllAddresses;
  for (; const MemoryObject* object = objects_.Find(rest); rest.begin = object->range().end) {
    const Range before = {rest.begin, object->range().begin};
    if (space_->FirstEvicted(before)) return before;
  }
  return space_->FirstEvicted(rest) ? std::optional(rest) : std::nullopt;
}

bool Attachment::Restore() {
  const std::optional<Range> next = space_->Settle() ? NextToRestore() : std::nullopt;
  return next && space_->Restore(*next);
}

Instant Attachment::Serve(Allowance& allowance, Instant now) {
  const auto serve_faults = [&] {
    if (evictor_.may_read()) space_->ServeFaults(allowance, evictor_.in_transit());
  };
  if (evictor_.returning()) evictor_.ContinueReturn(now);
  if (evictor_.returning()) return kNever;
  evictor_.CheckDeadline(now);
  serve_faults();
  if (!objects_.empty() && parts_.agent.idle() && ReadyToEvict(now)) {
    objects_.Continue(
        allowance, [this] { return parts_.agent.idle(); }, now);
    serve_faults();  // Some faults may have been waiting for the objects.
  }
  const Instant postponed = now < evictor_.postponed_until() ? evictor_.postponed_until() : kNever;
  return std::min({postponed, evictor_.CheckDeadline(now), objects_.Advance(now)});
}

bool Attachment::GiveWay(Need need, Instant now) {
  return (!ReadyToEvict(now) || aging_.GiveWay(need, now)) && !space_->gone();
}

void Attachment::Age(Duration penalty, Instant now) {
  if (ReadyToEvict(now)) aging_.Age(penalty, now);
}

bool Attachment::ReadyToEvict(Instant now) {
  return now >= evictor_.postponed_until() && space_->Settle() && !evictor_.Retry(now);
}

FaultPlan Attachment::PlanFault(uint64_t page) {
  aging_.Faulted(page);
  return objects_.PlanFault(page);
}

bool Attachment::Protects(uint64_t page) const {
  const MemoryObject* object = objects_.Find(Range::OfPages(page, 1));
  return object != nullptr && object->tracks_writes();
}

void Attachment::Touched(Range pages, Touch touch) {
  const Instant now = parts_.clock.Now();
  aging_.Touched(pages, touch, now);
  if (MemoryObject* object = objects_.Find(pages)) {
    object->Touched(pages.Clip(object->range()), touch, now);
  }
}

void Attachment::Changed(const MemoryEvent& event) {
  registration_.Changed(event);
  objects_.Changed(event);
}

std::vector<Range> Attachment::Survey() {
  registration_.RegisterMappings();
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
  return evictable;
}

std::vector<Range> Attachment::ProbeCandidates(Range run) {
  std::vector<Range> takeable = registration_.Takeable(run);
  if (const MemoryObject* object = objects_.Find(run)) {
    std::erase_if(takeable, [&](Range part) { return object->pinned().Overlaps(part); });
  }
  return takeable;
}

bool Attachment::PlaceProbes(std::span<const Range> probes, Instant now) {
  return evictor_.Take(PageTaker::Way::kHold, probes, now);
}

bool Attachment::Evict(Range run, Range probe, Instant now) {
  // Map the probe again first, so that it is evicted in one batch with the rest of the run.
  space_->PutBack(probe);
  return evictor_.Ask(PageTaker::Way::kUnmap, {&run, 1}, now) != 0;
}

bool Attachment::EvictFromObject(Need need, Instant now) {
  MemoryObject* object = objects_.NextToEvict();
  if (object == nullptr) return false;
  // An object with its own pager drops the pages that it evicts, so it yields no inactive pages.
  if (need == Need::kInactivePages && object->has_pager()) return true;
  const MemoryObject::Eviction eviction = object->GiveWay(now - last_ran() < kAsleep, now);
  objects_.SetNextToEvict(eviction == MemoryObject::Eviction::kNotYet ? object : nullptr);
  return eviction != MemoryObject::Eviction::kNothing;
}

}  // namespace truce
