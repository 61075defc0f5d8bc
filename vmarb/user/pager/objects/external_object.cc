#include "vmarb/user/pager/objects/external_object.h"

#include <algorithm>
#include <cerrno>

namespace truce {
namespace {

using Request = ObjectMessage::Kind;
using Way = PageTaker::Way;

// A call fails if a page cannot be evicted for this long, for example because it is pinned for I/O.
constexpr Duration kCallTimeout = std::chrono::seconds(5);

}  // namespace

ExternalObject::ExternalObject(const Parts& parts, std::unique_ptr<ObjectLink> link)
    : MemoryObject(parts, std::move(link)),
      supplier_(*link_, parts.space, dirty_pages_,
                [this](Range page) {
                  cached_.insert(page.begin);
                  parts_.space.Provided(page);
                }),
      laundry_(*link_, parts.store, [this](Range page) {
        if (leaving_.contains(page.begin) && IsEvicted(page)) Drop(page);
      }) {}

Instant ExternalObject::Advance(Instant now) {
  const Instant next = std::min(MemoryObject::Advance(now), laundry_.Advance(now));
  const bool can_ask = !demanded_.empty() && supplier_.idle() && link_->open();
  return can_ask || supplier_.has_answer() ? std::min(next, now + kLookAgain) : next;
}

FaultPlan ExternalObject::PlanFault(uint64_t address) {
  using Verdict = FaultPlan::Verdict;
  const Range page = link_->PageAround(address);
  if (MemoryObject::PlanFault(address).verdict == Verdict::kWait)
    return {.verdict = Verdict::kWait};
  if (!link_->open()) locked_.clear();
  const bool locked = locked_.Overlaps(page);
  // Serve a fault on a locked page too if that frame is not evicted. The fault may be the agent's,
  // which must never wait.
  if (IsCached(page) && !(locked && IsEvicted(Range::OfPages(address, 1)))) {
    return {.bounds = locked ? Range::OfPages(address, 1) : page, .unit = page};
  }
  if (supplier_.Expects(page)) return {.verdict = Verdict::kWait};
  if (!locked && (supplier_.failed().Overlaps(page) || !link_->open())) {
    return {.verdict = Verdict::kFail};
  }
  if (!unlock_asked_.Overlaps(page)) demanded_.insert(page.begin);
  return {.verdict = Verdict::kWait};
}

void ExternalObject::Touched(Range pages, Touch touch, Instant now) {
  for (const Range page : link_->PagesIn(pages)) leaving_.erase(page.begin);
  MemoryObject::Touched(pages, touch, now);
}

bool ExternalObject::HandleMessage(const ObjectMessage& message, Instant now) {
  const Range pages = link_->Pages(message.first, message.count);
  switch (message.kind) {
    case Request::kRead:
      supplier_.HearAnswer();
      return true;
    case Request::kWrite:
      laundry_.HearAnswer(now);
      return true;
    case Request::kUnlock:
      locked_.Erase(pages);
      unlock_asked_.Erase(pages);
      return true;
    case Request::kLock:
      locked_.Insert(pages, {});
      [[fallthrough]];
    case Request::kFlush:
      supplier_.Cancel(pages);
      [[fallthrough]];
    case Request::kWriteBack:
      laundry_.Retry();
      sweep_ = {.reached = pages.begin};
      [[fallthrough]];
    default:
      return MemoryObject::HandleMessage(message, now);
  }
}

Way ExternalObject::WayToEvict() const {
  if (read_only()) return Way::kDiscard;
  // Once the object's pager is gone, dropped pages could not be read again. So use swap instead.
  return link_->open() ? Way::kHold : Way::kUnmap;
}

bool ExternalObject::Finish(const Batch& batch, Instant now) {
  if (batch.way == Way::kUnmap) return MemoryObject::Finish(batch, now);
  const std::vector<Range> done =
      batch.way == Way::kDiscard ? FinishDiscarding(batch) : FinishTaking(batch, now);
  if (batch.purpose != Purpose::kEvict) {
    std::erase_if(sweep_.missed, [&](Range page) {
      return !IsCached(page) || std::ranges::binary_search(done, page.begin, {}, &Range::begin);
    });
    sweep_.laundry_version = laundry_.version();
  }
  return !done.empty();
}

std::vector<Range> ExternalObject::FinishDiscarding(const Batch& batch) {
  std::vector<Range> gone;
  for (const Range page : batch.pages) {
    if (page.end > batch.asked_up_to) break;
    if (IsCached(page)) {
      Evicted(page);
      parts_.store.NoteDropped(FramesOf(page));
    }
    Drop(page);
    supplier_.failed().Erase(page);
    gone.push_back(page);
  }
  return gone;
}

std::vector<Range> ExternalObject::FinishTaking(const Batch& batch, Instant now) {
  std::vector<Range> whole;
  std::vector<Range> dirty;
  // These go to swap, and not to the object's pager: the parts of a page that was only partly
  // taken, and a clean page whose content is in the laundry already.
  std::vector<Range> for_swap;
  for (const Range page : batch.pages) {
    const bool is_whole = IsCached(page) && IsEvicted(page);
    if (is_whole) whole.push_back(page);
    if (is_whole && dirty_pages_.pages().Overlaps(page)) {
      dirty.push_back(page);
    } else if (!is_whole || laundry_.Holds(page)) {
      for_swap.push_back(page);
    }
  }
  if (batch.purpose == Purpose::kLock) return whole;

  const bool leave = batch.purpose != Purpose::kWriteBack;
  if (leave) parts_.space.QueueHeld(for_swap, parts_.activity.last_ran());
  if (!Launder(dirty, leave, now)) return {};
  for (const Range page : whole) {
    if (!leave) {
      if (!locked_.Overlaps(page) && !leaving_.contains(page.begin)) parts_.space.PutBack(page);
    } else if (laundry_.Holds(page)) {
      if (leaving_.insert(page.begin).second) Evicted(page);
    } else {
      Evicted(page);
      parts_.store.NoteDropped(FramesOf(page));
      Drop(page);
    }
  }
  return whole;
}

bool ExternalObject::Launder(std::span<const Range> pages, bool evicted, Instant now) {
  if (pages.empty()) return true;
  const Slice content = parts_.space.Gather(pages, parts_.activity.last_ran());
  if (content.empty()) return false;
  laundry_.Add(pages, content, evicted, now);
  const std::byte* next = content.batch().memory().page(0);
  for (const Range page : pages) {
    dirty_pages_.MarkClean(page, std::exchange(next, next + page.size()));
    runs_.Notify(PageEvent::kCleaned, page.begin);
  }
  return true;
}

uint64_t ExternalObject::Fetch(Range range, Allowance& allowance) {
  if (!supplier_.idle()) return range.begin;
  range.end = std::min(range.end, range.begin + link_->transfer_size() * link_->page_size());
  std::vector<Range> missing;
  for (const Range page : link_->PagesIn(range)) {
    if (locked_.Overlaps(page) || supplier_.failed().Overlaps(page)) continue;
    if (!IsCached(page)) missing.push_back(page);
    if (IsCached(page)) parts_.space.Fetch(page, allowance);
  }
  supplier_.Read(std::move(missing), false);
  return range.end;
}

bool ExternalObject::Supply(Allowance& allowance) {
  if (!supplier_.Deliver(allowance)) return false;
  std::vector<Range> pages;
  while (supplier_.idle() && allowance.page_ins && !demanded_.empty() &&
         pages.size() < link_->transfer_size()) {
    const Range page = link_->PageAround(*demanded_.begin());
    const bool locked = locked_.Overlaps(page);
    if (locked && !pages.empty()) break;
    demanded_.erase(demanded_.begin());
    if (locked) {
      unlock_asked_.Insert(page, {});
      supplier_.AskToUnlock(page);
    } else if (!IsCached(page) && !supplier_.failed().Overlaps(page)) {
      pages.push_back(page);
    }
  }
  supplier_.Read(std::move(pages), true);
  return true;
}

void ExternalObject::ContinueCall(const Call& call, Instant now) {
  if (call.kind == Request::kPin && supplier_.Expects(call.range)) return;
  if (call.kind == Request::kPin || call.kind == Request::kClose) {
    return MemoryObject::ContinueCall(call, now);
  }
  if (!link_->open()) return EndCall(EPIPE);
  // Wait for the previous batch to be written before starting the next.
  if (call.kind != Request::kLock && laundry_.Holds(call.range, sweep_.laundry_version)) {
    sweep_.last_progress = now;
    if (const int error = laundry_.ErrorIn(call.range)) EndCall(error);
    return;
  }
  if (call.kind == Request::kFlush && supplier_.failed().Overlaps(call.range)) {
    const Range poisoned = supplier_.failed().AtOrAfter(call.range.begin)->range;
    return StartBatch(Purpose::kFlush, Way::kDiscard, {poisoned}, now);
  }

  if (sweep_.missed.empty()) {
    if (sweep_.reached == call.range.end) return EndCall(0);
    sweep_.missed = Outstanding(call);
    sweep_.reached = sweep_.missed.empty() ? call.range.end : sweep_.missed.back().end;
    sweep_.laundry_version = laundry_.version();
    sweep_.last_progress = now;
    if (sweep_.missed.empty()) return ContinueCall(call, now);
  } else if (now - sweep_.last_progress >= kCallTimeout) {
    return EndCall(EBUSY);
  } else if (!std::exchange(sweep_.made_resident, true) && MakeResident(now)) {
    return;
  }
  sweep_.made_resident = false;
  const Purpose purpose = call.kind == Request::kWriteBack ? Purpose::kWriteBack
                          : call.kind == Request::kFlush   ? Purpose::kFlush
                                                           : Purpose::kLock;
  StartBatch(purpose, WayToEvict(), sweep_.missed, now);
}

bool ExternalObject::MakeResident(Instant now) {
  // Linux may have swapped these pages out itself, and they cannot be moved until they are back.
  std::vector<Range> stubborn;
  for (const Range page : sweep_.missed) {
    if (!IsCached(page)) continue;
    for (const Range part : parts_.space.NotEvicted(page)) Append(stubborn, part);
  }
  return parts_.taker.Ask(Way::kMakeResident, stubborn, now) != 0;
}

void ExternalObject::Drop(Range page) {
  parts_.space.Forget(page);
  dirty_pages_.Forget(page);
  cached_.erase(page.begin);
  leaving_.erase(page.begin);
}

std::vector<Range> ExternalObject::Outstanding(const Call& call) {
  const bool only_dirty = call.kind == Request::kWriteBack;
  if (only_dirty && sweep_.reached == call.range.begin) AboutToTake(call.range);
  std::vector<Range> pages;
  for (auto next = cached_.lower_bound(sweep_.reached);
       next != cached_.end() && *next < call.range.end && pages.size() < link_->batch_size();
       ++next) {
    const Range page = link_->PageAround(*next);
    if (!only_dirty || dirty_pages_.pages().Overlaps(page)) pages.push_back(page);
  }
  return pages;
}

}  // namespace truce
