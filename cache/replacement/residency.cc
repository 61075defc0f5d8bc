#include "cache/replacement/residency.h"

#include <algorithm>
#include <utility>

#include "base/check.h"

namespace truce {
namespace {

// The passed queue goes first only while it has a fifth of the cache. That much lets read-ahead
// last until it is read, and gives a new block the time to be used again.
constexpr int64_t kPassedShare = 5;
// Keeps one call of pageout's short, however large the cache.
constexpr int kMostDeactivations = 256;

}  // namespace

void Residency::Unlock() {
  const Frames change = std::exchange(unsettled_, {});
  if (change > Frames(0)) broker_.Charge(PoolKind::kFile, change);
  if (change < Frames(0)) broker_.Release(PoolKind::kFile, change * -1);
  std::vector<Unmapping> unmappings = std::exchange(unposted_, {});
  mutex.Unlock();
  unmapper_.Post(std::move(unmappings));
  pages_.Trim();
}

Block& Residency::Touch(BlockMap& map, int64_t index, Queue home) {
  const auto [place, added] = map.blocks.try_emplace(index, map, index);
  Block& block = place->second;
  if (added && !policy_) {
    const std::optional<Ghosts::Ghost> ghost = ghosts_.Take(map.identity.history_key, index);
    block.home = ghost && DeservesToStay(*ghost) ? Queue::kActive : home;
  }
  // A miss says nothing of the pages that a block has already, so it makes the block no younger.
  if (block.queue() == Queue::kNone || block.queue() == Queue::kPassed) {
    PagingQueues::SetLastAccess(block, clock_.Now());
  }
  if (log_) log_->Touched(block, home == Queue::kPassed);
  return block;
}

void Residency::Reference(Block& block) {
  if (log_) log_->Referenced(block, clock_.Now());
  if (policy_) policy_->Reference(block);
  block.home = Queue::kActive;
  PagingQueues::Reference(block, clock_.Now());
  if (block.queue() == Queue::kActive) queues_.Activate(block);
}

void Residency::Update(Block& block) {
  if (log_) log_->Changed(block, clock_.Now());
  if (Recount(block)) return;
  if (log_) log_->Dropped(block, clock_.Now());
  block.owner.blocks.erase(int64_t{block.index});
}

void Residency::ShedCopies(Block& block) {
  const PageMask twins = block.duplicated();
  if (twins == 0) return;
  block.Drop(twins & ~std::bit_floor(twins));
  // A page that is on its way neither to the store nor to the kernel would keep a strip for good.
  PageMask staying = block.held() & ~(block.dirty | block.saving | (block.unread & ~block.mapped));
  for (; staying != 0; staying &= staying - 1) {
    const int64_t page = PageAt(block.Span(staying).begin);
    block.Put(page, pages_.Isolate(block.Get(page)));
  }
}

bool Residency::Recount(Block& block) {
  ShedCopies(block);
  const auto buffers = static_cast<uint8_t>(block.own_copies().count());
  buffers_.fetch_add(buffers - std::exchange(block.buffers, buffers), std::memory_order_relaxed);

  const Frames growth = block.footprint() - block.frames();
  queues_.Resize(block, block.footprint());
  block.owner.resident += growth;
  in_blocks_ += growth;
  unsettled_ += growth;

  if (!block.clean() || (block.held() | block.mapped) == 0) {
    queues_.Remove(block);
  } else if (block.queue() == Queue::kNone) {
    block.home == Queue::kPassed ? queues_.Pass(block) : queues_.Activate(block);
  }
  if (policy_) block.queue() == Queue::kNone ? policy_->Forget(block) : policy_->Keep(block);
  return block.footprint() > Frames(0);
}

void Residency::Pass(BlockMap& map, ByteRange range) {
  map.ForEachIn(range, [this](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    if (block.queue() == Queue::kPassed && !block.referenced()) ClearReference(block);
  });
}

std::future<void> Residency::Unmap(BlockMap& map, ByteRange range) {
  Frames frames;
  map.ForEachIn(range, [&](Block& block) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex) {
    const PageMask pages = block.mapped & PagesIn(block.index, range);
    frames += FramesOf(pages);
    block.mapped &= ~pages;
    Update(block);
  });
  const auto done = std::make_shared<std::promise<void>>();
  Post(map, {.range = range, .frames = frames, .done = done});
  return done->get_future();
}

std::optional<Instant> Residency::OldestAccess() { return queues_.OldestAccess(); }

ReclaimResult Residency::Reclaim(const ReclaimRequest& request) {
  ReclaimResult result;
  while (result.freed + result.laundered < request.wanted) {
    Block* victim = NextVictim(request.rival);
    if (victim == nullptr) break;
    if (victim->mapped != 0 && result.laundered >= request.may_launder) break;
    const bool gave_some = result.freed + result.laundered > Frames(0);
    if (gave_some && victim->last_access() > request.rival) break;
    result.freed += FramesOf(victim->held());
    result.laundered += FramesOf(victim->mapped);
    if (policy_) policy_->ConfirmVictim();
    Evict(*victim);
  }
  return result;
}

void Residency::RefillInactive() {
  if (policy_) {
    for (Block* block : policy_->TakeWatched()) ClearReference(*block);
    return;
  }
  for (int i = 0; i < kMostDeactivations && DeactivateOne();) ++i;
}

void Residency::UsePolicy(std::string_view name) {
  TRUCE_CHECK(in_blocks_ == Frames(0) && WhyNotLivePolicy(name).empty());
  const bool is_default = FindPolicy(name)->name == kDefaultPolicy;
  policy_ = is_default ? nullptr : std::make_unique<PolicyReplacement>(name);
}

void Residency::StartLog() {
  AccessLog& log = log_.emplace();
  queues_.ForEach([&](QueuedRun& run) { log.Cached(static_cast<Block&>(run)); });
}

AccessPeriod Residency::EndLogPeriod() {
  for (Block* block : log_->Used()) ClearReference(*block);
  return log_->EndPeriod();
}

// A block that comes back soon is part of a working set. It takes the place of a block that has
// been idle for longer, or of none; so of a loop too large for the cache, a fixed part stays.
bool Residency::DeservesToStay(const Ghosts::Ghost& ghost) {
  if (ghost.distance > queues_.total() * 2) return false;
  if (queues_.size(Queue::kPassed) * 3 > queues_.total()) return true;
  for (const Queue queue : {Queue::kInactive, Queue::kActive}) {
    const QueuedRun* oldest = queues_.Front(queue);
    if (oldest != nullptr && oldest->last_access() < ghost.last_access) return true;
  }
  return false;
}

Block* Residency::NextVictim(Instant rival) {
  if (policy_) return policy_->Victim();
  do {
    const bool passed_go_first = queues_.size(Queue::kPassed) * kPassedShare >= queues_.total();
    QueuedRun* victim = queues_.NextVictim(passed_go_first ? rival : Instant::min());
    if (victim != nullptr) return static_cast<Block*>(victim);
  } while (DeactivateOne());
  return nullptr;
}

bool Residency::DeactivateOne() {
  QueuedRun* run = queues_.NextToDeactivate();
  if (run != nullptr) ClearReference(static_cast<Block&>(*run));
  return run != nullptr;
}

void Residency::ClearReference(Block& block) {
  const PageMask twin = block.duplicated();
  if (twin == 0) return;
  Post(block.owner, {.range = block.Span(twin), .frames = FramesOf(twin)});
  block.mapped &= ~twin;
  Update(block);
}

void Residency::Evict(Block& block) {
  ghosts_.Remember(block.owner.identity.history_key, block.index, block.last_access(),
                   block.frames());
  if (block.mapped != 0) {
    Post(block.owner,
         {.range = block.Span(block.mapped), .frames = FramesOf(block.mapped), .laundry = true});
  }
  block.mapped = 0;
  block.Drop(block.held());
  if (log_) log_->Evicted(block);
  if (!Recount(block)) block.owner.blocks.erase(int64_t{block.index});
}

void Residency::Post(BlockMap& map, Unmapping unmapping) {
  unmapping.file = map.identity;
  unmapping.token = map.refetches.NoteUnmapping(unmapping.range);
  unsettled_ += unmapping.frames;
  unposted_.push_back(std::move(unmapping));
}

}  // namespace truce
