#include "vmarb/user/pager/aging/reclaimer.h"

#include <algorithm>

namespace truce {
namespace {

using namespace std::chrono_literals;

// The compressed tier may use 1/kCompressedShare of a job's memory, and keep a page this long.
constexpr int kCompressedShare = 4;
constexpr Duration kCompressedLife = 1min;
// While a job is paging, 1/kHeldShare of its memory is kept unmapped in RAM, up to kMostHeld.
constexpr int kHeldShare = 16;
constexpr Frames kMostHeld = ToFrames(MiB(32));
constexpr Duration kRefillFor = 250ms;
constexpr Duration kStillRunning = 100ms;
// How soon to check again on an agent that has not answered. An answer wakes the pager sooner.
constexpr Duration kLookAgain = 2ms;
// A job is kept below its limit by 1/kLimitSlackShare of it, or kLargestLimitSlack if that is less.
constexpr int kLimitSlackShare = 16;
constexpr Frames kLargestLimitSlack = ToFrames(MiB(16));

}  // namespace

std::optional<Instant> Reclaimer::OldestAccess(Instant now) const {
  if (!store_.CanPageOut(now)) return std::nullopt;
  Instant oldest = kNever;
  if (const PageSource* giver = NextGiver(now)) oldest = giver->last_ran();
  if (const PageBatch* held = store_.NextHeld()) oldest = std::min(oldest, held->last_access());
  const PageBatch* compressed = store_.NextCompressed();
  if (compressed != nullptr && (oldest == kNever || CompressedIsStale(now))) {
    oldest = std::min(oldest, compressed->last_access());
  }
  return oldest == kNever ? std::nullopt : std::optional(oldest);
}

void Reclaimer::Order(Frames frames, Instant used_before) {
  order_ = {frames, used_before, store_.freed()};
}

bool Reclaimer::KeepLimit(Frames limit, Frames resident, Instant now) {
  const Frames slack = std::min(limit / kLimitSlackShare, kLargestLimitSlack);
  if (busy() || resident <= limit - slack || !OldestAccess(now)) return false;
  Order(slack, kNever);
  return true;
}

Instant Reclaimer::Advance(Frames resident, Instant now) {
  Instant next = kNever;
  if (order_) {
    given_ = store_.freed() - order_->freed_at_start;
    if (order_->used_before == kNever) refill_until_ = now + kRefillFor;
    const bool enough = given_ + store_.writing() >= order_->frames;
    const Step step = enough ? Step::kNothingLeft : TakeStep(order_->used_before, resident, now);
    if (step == Step::kTaken) next = now;
    if (step == Step::kWaiting) next = now + kLookAgain;
    if (step == Step::kNothingLeft && store_.writing() == Frames(0)) order_.reset();
  }
  if (now < refill_until_ && store_.swap_error() == 0 &&
      store_.held() < std::min(resident / kHeldShare, kMostHeld)) {
    if (PageSource* giver = NextGiver(now)) giver->GiveWay(Need::kInactivePages, now);
  }
  return next;
}

Reclaimer::Step Reclaimer::TakeStep(Instant used_before, Frames resident, Instant now) {
  // After a failed swap write, allow only one write at a time until one succeeds.
  if (!store_.CanPageOut(now) || (store_.swap_error() != 0 && store_.writing() > Frames(0))) {
    return Step::kNothingLeft;
  }
  const auto old_enough = [&](const PageBatch* batch) {
    return batch != nullptr && batch->last_access() < used_before;
  };
  const PageBatch* held = store_.NextHeld();
  const bool can_write = old_enough(store_.NextCompressed());
  const bool must_write = store_.compressed() > resident / kCompressedShare ||
                          store_.swap_error() != 0 || CompressedIsStale(now);
  PageSource* giver = NextGiver(now);
  if (giver != nullptr) giver->Sample(now);
  if (giver != nullptr && giver->last_ran() >= used_before) giver = nullptr;

  if (can_write && (must_write || (giver == nullptr && !old_enough(held)))) {
    store_.WriteCompressed();
    return Step::kTaken;
  }
  if (old_enough(held) && (giver == nullptr || held->last_access() <= giver->last_ran())) {
    store_.PageOutHeld(now);
    return Step::kTaken;
  }
  if (giver == nullptr) return Step::kNothingLeft;
  giver->GiveWay(Need::kFrames, now);
  return giver->CanGive(now) ? Step::kWaiting : Step::kTaken;
}

PageSource* Reclaimer::NextGiver(Instant now) const {
  const auto rank = [&](const PageSource& process) {
    return std::pair(std::min(process.last_ran(), now - kStillRunning),
                     Frames(0) - process.mapped());
  };
  PageSource* next = nullptr;
  for (PageSource* process : sources_()) {
    if (process->CanGive(now) && (next == nullptr || rank(*process) < rank(*next))) next = process;
  }
  return next;
}

bool Reclaimer::CompressedIsStale(Instant now) const {
  const PageBatch* next = store_.NextCompressed();
  return next != nullptr && now - next->packed_at >= kCompressedLife;
}

}  // namespace truce
