#include "vmarb/user/pager/faults/page_evictor.h"

#include <algorithm>

#include "base/check.h"

namespace truce {
namespace {

// Faults wait while the agent moves pages. If it takes longer than this, it has been stopped or is
// short of CPU.
constexpr Duration kTakeDeadline = std::chrono::milliseconds(20);
constexpr Duration kPostponement = std::chrono::milliseconds(1);

}  // namespace

bool PageEvictor::Prepare() {
  const AgentMemory agents = parts_.space.agents_memory();
  return parts_.space.Register(agents.head()) &&
         parts_.space.fork_gate().Install(agents.gate_page());
}

uint64_t PageEvictor::Ask(Way way, std::span<const Range> ranges, Instant now) {
  if (ranges.empty()) return 0;
  if (way == Way::kDiscard || way == Way::kMakeResident) {
    ranges = ranges.first(std::min<size_t>(ranges.size(), kRunPages));
    if (way == Way::kDiscard) ++progress_;
    // Refresh the list of mappings, as this one may not have been writable at the last survey.
    if (way == Way::kMakeResident) parts_.registration.RegisterMappings();
    const bool sent = way == Way::kDiscard ? parts_.agent.Discard(ranges, now)
                                           : parts_.agent.Unshare(ranges, now);
    return sent ? ranges.back().end : 0;
  }
  parts_.registration.Review();
  return Take(way, TakeableOf(ranges), now) ? parts_.agent.asked().back().end : 0;
}

bool PageEvictor::Take(Way way, std::span<const Range> ranges, Instant now) {
  if (ranges.empty() || direct_io_.Look()) return false;
  TRUCE_CHECK(in_transit_.empty() && !parts_.space.has_unapplied_events());
  for (const Range range : ranges) parts_.observer.AboutToTake(range);
  if (!parts_.agent.Take(ranges, now)) return false;
  way_ = way;
  for (const Range range : parts_.agent.asked()) in_transit_.Insert(range, {});
  return true;
}

bool PageEvictor::Retry(Instant now) {
  is_second_try_ = Take(way_, TakeableOf(std::exchange(to_retry_, {})), now);
  return is_second_try_;
}

void PageEvictor::LookForUnpinnedReads() {
  if (parts_.agent.taking()) direct_io_.Look();
}

void PageEvictor::Hear(AgentAnswer& answer, Instant now) {
  if (answer.kind == AgentMessage::Kind::kTaken && answer.postponed) {
    to_retry_.assign(parts_.agent.asked().begin(), parts_.agent.asked().end());
    is_second_try_ = true;
    in_transit_.clear();
    postponed_until_ = now + kPostponement;
    parts_.agent.Clear(now);
  } else if (answer.kind == AgentMessage::Kind::kTaken) {
    Record(answer, now);
    if (!returning()) parts_.agent.Clear(now);
  } else if (answer.kind == AgentMessage::Kind::kReturned) {
    frame_return_->Hear(answer);
  } else {
    if (std::exchange(revoked_, false)) Prepare();
    if (!to_retry_.empty() && !is_second_try_)
      is_second_try_ = parts_.agent.Unshare(to_retry_, now);
  }
}

void PageEvictor::ContinueReturn(Instant now) {
  if (frame_return_->Continue(now)) return;
  frame_return_.reset();
  parts_.agent.Clear(now);
}

Instant PageEvictor::CheckDeadline(Instant now) {
  if (!is_taking()) return kNever;
  const Instant deadline = parts_.agent.asked_at() + kTakeDeadline;
  if (now < deadline) return deadline;
  Revoke();
  return now;
}

void PageEvictor::Revoke() {
  // The kernel moves pages only into a registered range, and Unregister waits for a move
  // in progress.
  const UserfaultFile& userfault = parts_.space.userfault();
  userfault.Unregister(parts_.space.agents_memory().staging());
  revoked_ = true;
  // If all requested pages are still in place, the agent never began, and faults need not wait.
  const bool untouched = std::ranges::all_of(parts_.agent.asked(), [&](Range range) {
    return parts_.view.ResidentRegistered(range) == std::vector{range};
  });
  if (untouched && userfault.Probe() == UserfaultFile::Outcome::kDone) in_transit_.clear();
}

std::vector<Range> PageEvictor::TakeableOf(std::span<const Range> ranges) const {
  std::vector<Range> takeable;
  for (const Range range : ranges) {
    for (const Range part : parts_.registration.Takeable(range)) takeable.push_back(part);
  }
  return takeable;
}

std::vector<Range> PageEvictor::MovedOf(const AgentAnswer::Piece& piece) const {
  if (piece.moved) return {piece.range};
  // A page of zeros may have moved without being reported. It would fault back in as zeros anyway,
  // so it is recorded only where the observer must know of it, or its frame must go back.
  const bool matters = direct_io_.found() || parts_.observer.Observes(piece.range);
  if (!in_transit_.Overlaps(piece.range) || !matters) return {};
  return parts_.view.Holes(piece.range);
}

void PageEvictor::Record(AgentAnswer& answer, Instant now) {
  if (!std::exchange(is_second_try_, false)) to_retry_ = std::move(answer.shared);
  parts_.activity.Look(now);
  const Slice all = parts_.store.Accept(std::move(answer.pages), parts_.activity.last_ran());
  for (const AgentAnswer::Piece& piece : answer.pieces) {
    for (const Range range : MovedOf(piece)) {
      const uint64_t first = piece.first + Range{piece.range.begin, range.begin}.pages();
      parts_.space.Record(range, all.Sub(first, range.pages()));
      parts_.observer.Taken(range, all.batch().memory().page(first));
      ++progress_;
    }
  }
  in_transit_.clear();
  if (direct_io_.found()) {
    frame_return_.emplace(parts_.space, parts_.agent, all);
  } else if (way_ == Way::kUnmap) {
    parts_.store.Queue(all.batch());
  }
}

}  // namespace truce
