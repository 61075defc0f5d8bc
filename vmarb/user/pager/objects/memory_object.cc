#include "vmarb/user/pager/objects/memory_object.h"

#include <algorithm>
#include <cerrno>

namespace truce {
namespace {

using Message = ObjectMessage::Kind;

// Probes must outpace evictions, or the inactive queue stays short and the queues decay to FIFO.
constexpr int kProbeRoundsABatch = 2;
// How long an object is left alone once none of its pages could be taken.
constexpr Duration kRestAfterFailures = std::chrono::seconds(1);

}  // namespace

MemoryObject::MemoryObject(const Parts& parts, std::unique_ptr<ObjectLink> link)
    : parts_(parts),
      link_(std::move(link)),
      chooser_(MakeChooser()),
      runs_(link_->page_size(), chooser_.get()),
      dirty_pages_(*link_, parts.view,
                   [this](Range page) { runs_.Notify(PageEvent::kDirtied, page.begin); }),
      tracks_writes_(
          !read_only() &&
          (has_pager() || (chooser_ && (chooser_->events() & BitOf(PageEvent::kDirtied)) != 0))) {}

MemoryObject::~MemoryObject() { parts_.pins.used -= FramesIn(pinned_, range()); }

std::unique_ptr<Chooser> MemoryObject::MakeChooser() {
  if (link_->setup().has_policy == 0) return BuiltInChooser(link_->setup().policy_name.data());
  return std::make_unique<RemotePolicy>(*link_, [this] { return runs_.Introduced(); });
}

void MemoryObject::HearLibrary(Instant now) {
  const std::optional<ObjectMessage> message = link_->Receive();
  if (message && !HandleMessage(*message, now)) link_->Close();
}

bool MemoryObject::HandleMessage(const ObjectMessage& message, Instant now) {
  const Range pages = link_->Pages(message.first, message.count);
  switch (message.kind) {
    case Message::kChoose:
      if (remote_policy() != nullptr) remote_policy()->HearVictims(message.count);
      return remote_policy() != nullptr;
    case Message::kUnpin:
      Unpin(pages, now);
      return true;
    case Message::kDeactivate:
      wanted_.Erase(pages);
      deactivated_.Insert(pages, {});
      return true;
    case Message::kWillNeed:
      deactivated_.Erase(pages);
      wanted_.Insert(pages, {});
      return true;
    case Message::kWriteBack:
    case Message::kFlush:
    case Message::kLock:
    case Message::kPin:
    case Message::kClose:
      if (call_) return false;
      call_ = {message.kind, pages};
      if (const int error = message.kind == Message::kPin ? Pin(pages) : 0) EndCall(error);
      return true;
    default:
      return false;
  }
}

Instant MemoryObject::Advance(Instant now) {
  // If the budget was cut below what the job has pinned, unpin the whole object.
  if (parts_.pins.used > parts_.pins.limit) Unpin(range(), now);
  link_->channel().counters.cached = runs_.size();
  const bool behind = remote_policy() != nullptr && remote_policy()->Publish();
  return behind || call_ || batch_ || !wanted_.empty() ? now + kLookAgain : kNever;
}

void MemoryObject::Continue(Allowance& allowance, Instant now) {
  if (ContinueBatch(now) || !Supply(allowance)) return;
  if (const auto* wanted = wanted_.AtOrAfter(0);
      wanted != nullptr && allowance.page_ins && allowance.pages > 0) {
    const Range next = wanted->range;
    wanted_.Erase({next.begin, Fetch(next, allowance)});
  }
  if (call_) ContinueCall(*call_, now);
}

MemoryObject::Eviction MemoryObject::GiveWay(bool running, Instant now) {
  if (ContinueBatch(now)) return Eviction::kNotYet;
  std::vector<Range> victims = NextDeactivated();
  if (victims.empty()) {
    if (now - last_failure_ >= kRestAfterFailures) failed_victims_ = 0;
    if (failed_victims_ >= runs_.size()) return Eviction::kNothing;
    if (remote_policy() != nullptr) remote_policy()->AskAhead(link_->batch_size(), now);
    if (running && probe_rounds_++ < kProbeRoundsABatch && Probe(now)) return Eviction::kNotYet;
    // After a batch that could not be evicted, overrule the policy: it might pick the same
    // pages again.
    const auto choice = runs_.Victims(link_->batch_size(), failed_victims_ > 0, now);
    if (!choice) return Eviction::kNotYet;
    for (const Run* run : choice->runs) victims.push_back(run->range);
    if (choice->overruled) link_->channel().counters.overruled += victims.size();
  }
  probe_rounds_ = 0;
  StartBatch(Purpose::kEvict, WayToEvict(), std::move(victims), now);
  return Eviction::kStarted;
}

FaultPlan MemoryObject::PlanFault(uint64_t address) {
  const Range page = link_->PageAround(address);
  if (batch_ && std::ranges::binary_search(batch_->pages, page.begin, {}, &Range::begin)) {
    return {.verdict = FaultPlan::Verdict::kWait};
  }
  if (runs_.Find(address) == nullptr) runs_.Introduce(address);
  return {.bounds = range(), .unit = page};
}

void MemoryObject::Touched(Range pages, Touch touch, Instant now) {
  for (const Range page : link_->PagesIn(pages)) {
    deactivated_.Erase(page);
    // A page can arrive in several pieces. Count it once.
    if (touch == Touch::kPageIn && std::exchange(last_paged_in_, page.begin) != page.begin) {
      ++link_->channel().counters.page_ins;
    }
    if (!pinned_.Overlaps(page)) runs_.Touched(pages.Clip(page), touch, now);
  }
}

void MemoryObject::Emptied(Range range) {
  if (!has_pager()) runs_.RemoveWithin(range);
}

void MemoryObject::AboutToTake(Range range) {
  if (tracks_writes_) dirty_pages_.ReadMarks(range);
}

void MemoryObject::StartBatch(Purpose purpose, PageTaker::Way way, std::vector<Range> pages,
                              Instant now) {
  batch_ = {purpose, way, std::move(pages)};
  ContinueBatch(now);
}

bool MemoryObject::ContinueBatch(Instant now) {
  if (!batch_) return false;
  std::vector<Range> rest;
  for (const Range page : batch_->pages) Append(rest, page.Clip({batch_->asked_up_to, page.end}));
  if (const uint64_t asked_up_to = parts_.taker.Ask(batch_->way, rest, now)) {
    batch_->asked_up_to = asked_up_to;
    return true;
  }

  const Batch batch = *std::exchange(batch_, std::nullopt);
  const bool evicted_some = Finish(batch, now);
  if (batch.purpose != Purpose::kEvict) return false;
  failed_victims_ = evicted_some ? 0 : failed_victims_ + batch.pages.size();
  last_failure_ = now;
  for (const Range page : batch.pages) {
    if (Run* run = runs_.Find(page.begin)) runs_.Renew(*run, now);
  }
  return false;
}

bool MemoryObject::Finish(const Batch& batch, Instant /*now*/) {
  parts_.space.QueueHeld(batch.pages, parts_.activity.last_ran());
  bool evicted_some = false;
  for (const Range page : batch.pages) {
    if (!parts_.space.NotEvicted(page).empty()) continue;
    if (!has_pager()) dirty_pages_.Forget(page);
    Evicted(page);
    evicted_some = true;
  }
  return evicted_some;
}

void MemoryObject::Evicted(Range page) {
  runs_.RemoveWithin(page);
  ++link_->channel().counters.evictions;
  if (page.begin == last_paged_in_) last_paged_in_ = 0;
}

uint64_t MemoryObject::Fetch(Range range, Allowance& allowance) {
  return parts_.space.Fetch(range, allowance);
}

void MemoryObject::ContinueCall(const Call& call, Instant /*now*/) {
  if (call.kind == Message::kPin && wanted_.Overlaps(call.range)) return;
  closed_ = call.kind == Message::kClose;
  EndCall(call.kind == Message::kPin || closed_ ? 0 : EINVAL);
}

void MemoryObject::EndCall(int error) {
  call_.reset();
  link_->channel().counters.cached = runs_.size();
  link_->Send({.kind = Message::kDone, .error = error});
}

bool MemoryObject::Probe(Instant now) {
  if (read_only()) return false;
  std::vector<Range> probes;
  while (probes.size() < kRunPages && runs_.inactive_shortfall() > Frames(0)) {
    Run* run = runs_.NextToProbe(kNever, now);
    if (run == nullptr) break;
    if (!run->probe.empty()) continue;
    AboutToTake(run->range);
    // Probe the first frame, which is where programs keep a page's header.
    run->probe = probes.emplace_back(Range::OfPages(run->range.begin, 1));
  }
  std::ranges::sort(probes, {}, &Range::begin);
  std::vector<Range> joined;
  for (const Range probe : probes) Append(joined, probe);
  return parts_.taker.Ask(PageTaker::Way::kHold, joined, now) != 0;
}

std::vector<Range> MemoryObject::NextDeactivated() {
  std::vector<Range> pages;
  while (!deactivated_.empty() && pages.size() < link_->batch_size()) {
    const Range first = deactivated_.AtOrAfter(0)->range;
    const Run* run = runs_.AtOrAfter(first.begin);
    const bool found = run != nullptr && first.Contains(run->range.begin);
    if (found) pages.push_back(run->range);
    deactivated_.Erase({first.begin, found ? run->range.end : first.end});
  }
  return pages;
}

int MemoryObject::Pin(Range range) {
  const Frames more = FramesOf(range) - FramesIn(pinned_, range);
  if (parts_.pins.used + more > parts_.pins.limit) return EDQUOT;
  parts_.pins.used += more;
  link_->channel().counters.pinned += ToBytes(more).count() / link_->page_size();
  pinned_.Insert(range, {});
  wanted_.Insert(range, {});
  deactivated_.Erase(range);
  runs_.RemoveWithin(range);
  return 0;
}

void MemoryObject::Unpin(Range range, Instant now) {
  for (const auto& entry : pinned_.Within(range)) {
    parts_.pins.used -= FramesOf(entry.range);
    link_->channel().counters.pinned -= entry.range.size() / link_->page_size();
    for (const Range page : link_->PagesIn(entry.range)) {
      if (IsCached(page)) runs_.Touched(page, Touch::kFirst, now);
    }
  }
  pinned_.Erase(range);
  runs_.Introduce(0);
}

}  // namespace truce
