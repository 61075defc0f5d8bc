#include "cache/replacement/residency.h"

#include <algorithm>
#include <utility>

#include "base/check.h"
#include "cache/common/cache_room.h"
#include "cache/replacement/policy_replacement.h"
#include "cache/replacement/queue_replacement.h"

namespace truce {
namespace {

// The cache keeps a fixed part of a looping read that is up to this many times its own size.
constexpr int64_t kLongestUsefulLoop = 2;
constexpr int64_t kFramesPerGhost = 4;
constexpr int64_t kFewestGhosts = 16'384;
// Programs should not lend their memory to a job that returns as rarely as a nightly backup.
constexpr Duration kLongestUsefulReuse = std::chrono::hours(1);
// After this long, a program is assumed to have read what the kernel read ahead for it.
constexpr Duration kIdleBeforeWatching = std::chrono::seconds(1);
// A block that stays dirty this long while memory is short has a slow store.
constexpr Duration kWriteBackTimeout = std::chrono::seconds(1);

}  // namespace

Residency::Residency(FrameBroker& broker, const Clock& clock, PagePool& pages, Unmapper& unmapper)
    : broker_(broker),
      clock_(clock),
      pages_(pages),
      unmapper_(unmapper),
      replacement_(std::make_unique<QueueReplacement>()) {
  const Lock lock(*this);
  FollowBudget();
}

void Residency::Acquire() ABSL_NO_THREAD_SAFETY_ANALYSIS { mutex_.Lock(); }

void Residency::Release() ABSL_NO_THREAD_SAFETY_ANALYSIS {
  const Frames change = std::exchange(unsettled_, {});
  if (change > Frames(0)) broker_.Charge(PoolKind::kFile, change);
  if (change < Frames(0)) broker_.Release(PoolKind::kFile, change * -1);
  std::vector<Unmapping> unmappings = std::exchange(pending_unmappings_, {});
  mutex_.Unlock();
  if (!unmappings.empty()) unmapper_.Post(std::move(unmappings));
  pages_.Trim();
}

void Residency::Wait(CondVar& condition) ABSL_NO_THREAD_SAFETY_ANALYSIS { condition.Wait(mutex_); }

Block& Residency::Touch(BlockMap& map, int64_t index, AccessPattern pattern) {
  const auto [block, is_new] = map.Obtain(index);
  if (is_new) block.first_access = pattern;
  replacement_->Touch(block, pattern, is_new, clock_.Now());
  if (log_) log_->Touched(block, pattern == AccessPattern::kStream);
  return block;
}

void Residency::Reference(Block& block) {
  const Instant now = clock_.Now();
  if (log_) log_->Referenced(block, now);
  replacement_->Reference(block, now);
}

void Residency::NoteMisses(Block& block, PageMask pages) {
  if (pages == 0) return;
  if (const auto ghost = ghosts_.Take(block.owner.identity.history_key, block.index, pages)) {
    const Instant now = clock_.Now();
    replacement_->NoteGhostHit(block, *ghost, now);
    if (ghost->distance <= budget_ * kLongestUsefulLoop &&
        now - ghost->last_access <= kLongestUsefulReuse) {
      gain_.NoteAvoidableMisses(FramesOf(ghost->pages), now);
      pages &= ~ghost->pages;
    }
  }
  gain_.NoteOtherMisses(FramesOf(pages));
}

void Residency::NoteFirstUse(Block& block, PageMask pages) {
  if (pages == 0) return;
  ghosts_.Take(block.owner.identity.history_key, block.index, pages);
  gain_.NoteOtherMisses(FramesOf(pages));
}

void Residency::Update(Block& block) {
  if (log_) log_->Changed(block, clock_.Now());
  if (Recount(block)) return;
  if (log_) log_->Dropped(block, clock_.Now());
  block.owner.Erase(block.index);
}

bool Residency::WasUsed(BlockMap& map, ByteRange range) {
  for (int64_t index = BlockAt(range.begin); index <= BlockAt(range.end - 1); ++index) {
    const PageMask pages = PagesIn(index, range);
    const Block* block = map.Find(index);
    if (block != nullptr && (block->used() & pages) != 0) return true;
    if (ghosts_.Has(map.identity.history_key, index, pages)) return true;
  }
  return false;
}

void Residency::NoteStreamPassed(BlockMap& map, ByteRange range) {
  for (Block& block : map.In(range)) {
    if (replacement_->WatchAfterStream(block)) Watch(block);
  }
}

std::future<void> Residency::Unmap(BlockMap& map, ByteRange range) {
  Frames frames;
  for (Block& block : map.In(range)) {
    const PageMask pages = block.mapped & PagesIn(block.index, range);
    frames += FramesOf(pages);
    block.mapped &= ~pages;
    Update(block);
  }
  const auto done = std::make_shared<std::promise<void>>();
  QueueUnmapping(map, {.range = range, .frames = frames, .done = done});
  return done->get_future();
}

std::optional<Instant> Residency::OldestAccess() {
  const std::optional<Instant> oldest = replacement_->OldestAccess();
  return oldest || dirty_blocks_.empty() ? oldest : dirty_blocks_.front().last_access();
}

bool Residency::WouldGainFromMoreFrames() const { return gain_.WouldGain(clock_.Now()); }

ReclaimResult Residency::Reclaim(const ReclaimRequest& request) {
  ReclaimResult result;
  while (result.freed + result.laundered < request.wanted) {
    Block* victim = NextVictim(request.other_pool_oldest);
    if (victim == nullptr) break;
    if (victim->mapped != 0 && result.laundered >= request.may_launder) break;
    const bool gave_some = result.freed + result.laundered > Frames(0);
    if (gave_some && victim->last_access() > request.other_pool_oldest) break;
    result.freed += FramesOf(victim->held() & ~victim->unsaved());
    result.laundered += FramesOf(victim->mapped);
    if (victim->clean()) replacement_->ConfirmVictim();
    Evict(*victim);
  }
  return result;
}

void Residency::RefillInactive() {
  FollowBudget();
  for (Block* block : replacement_->TakeBlocksToWatch()) Watch(*block);
}

void Residency::FollowBudget() {
  const Ledger ledger = broker_.Snapshot();
  budget_ = ledger.budget();
  replacement_->SetRoom(CacheRoom(ledger));
  gain_.SetBudget(budget_);
  // Keep ghosts for the eviction distance that the largest budget could use, but limit their
  // number, and so their memory, by the present budget.
  ghosts_.SetLimits(broker_.settings().budget * kLongestUsefulLoop,
                    std::max(budget_.count() / kFramesPerGhost, kFewestGhosts));
}

bool Residency::WatchIdleBlocks() {
  const std::vector<Block*> blocks =
      replacement_->TakeIdleBlocksToWatch(clock_.Now() - kIdleBeforeWatching);
  for (Block* block : blocks) Watch(*block);
  return !blocks.empty();
}

void Residency::UsePolicy(std::string_view name) {
  TRUCE_CHECK(in_blocks_ == Frames(0) && WhyNotLivePolicy(name).empty());
  if (FindPolicy(name)->name == kDefaultPolicy) {
    replacement_ = std::make_unique<QueueReplacement>();
  } else {
    replacement_ = std::make_unique<PolicyReplacement>(name);
  }
  FollowBudget();
}

void Residency::StartLog() {
  AccessLog& log = log_.emplace();
  replacement_->ForEach([&](Block& block) { log.Cached(block); });
}

AccessPeriod Residency::EndLogPeriod() {
  for (Block* block : log_->Used()) Watch(*block);
  return log_->EndPeriod();
}

bool Residency::Recount(Block& block) {
  FreeDuplicates(block);
  const auto copies = static_cast<uint8_t>(block.own_copies().count());
  own_copies_.fetch_add(copies - std::exchange(block.counted_copies, copies),
                        std::memory_order_relaxed);

  const Frames growth = block.footprint() - block.frames();
  block.owner.resident.store(block.owner.resident.load() + growth, std::memory_order_relaxed);
  in_blocks_ += growth;
  unsettled_ += growth;

  const bool has_pages_to_give = (block.mapped | (block.held() & ~block.unsaved())) != 0;
  replacement_->Update(block, /*evictable=*/block.clean() && has_pages_to_give);
  if (block.clean() || !has_pages_to_give) {
    block.dirty_link.unlink();
  } else if (!block.dirty_link.is_linked()) {
    block.dirty_since = clock_.Now();
    dirty_blocks_.push_back(block);
  }
  return block.footprint() > Frames(0);
}

void Residency::FreeDuplicates(Block& block) {
  const PageMask duplicates = block.duplicated();
  if (duplicates == 0) return;
  const PageMask sample = std::bit_floor(duplicates);
  block.Drop(duplicates & ~sample & ~block.patched);
  // A page that stays would keep its whole strip allocated, so it is copied out. Pages that are
  // about to go to the store or to the kernel will be freed soon.
  PageMask staying = block.held() & ~(block.unsaved() | (block.unread & ~block.mapped));
  for (; staying != 0; staying &= staying - 1) {
    const int64_t page = block.index * kBlockPages + std::countr_zero(staying);
    if (const Page held = block.Get(page); PagePool::IsInStrip(held)) {
      block.Put(page, pages_.Isolate(held));
    }
  }
}

void Residency::Watch(Block& block) {
  const PageMask sample = std::bit_floor(block.duplicated());
  if (sample == 0) return;
  QueueUnmapping(block.owner, {.range = block.Span(sample), .frames = FramesOf(sample)});
  block.Drop(block.duplicated() & ~sample);
  block.mapped &= ~sample;
  Update(block);
}

// One dirty page keeps its whole block from being evicted. If a store is slow, that could tie up
// the cache that other stores need, so blocks that stay dirty for long give up all but their
// dirty pages.
Block* Residency::NextVictim(Instant other_pool_oldest) {
  Block* dirty = dirty_blocks_.empty() ? nullptr : &dirty_blocks_.front();
  if (dirty != nullptr && MuchIsUnevictable() &&
      clock_.Now() - dirty->dirty_since > kWriteBackTimeout) {
    return dirty;
  }
  Block* clean = replacement_->Victim(other_pool_oldest);
  return clean != nullptr ? clean : dirty;
}

void Residency::Evict(Block& block) {
  ghosts_.Remember(block.owner.identity.history_key, block.index, block.used() & ~block.unsaved(),
                   block.last_access(), block.perhaps_reused || block.reused);
  if (block.mapped != 0) {
    QueueUnmapping(
        block.owner,
        {.range = block.Span(block.mapped), .frames = FramesOf(block.mapped), .laundry = true});
  }
  block.mapped = 0;
  block.Drop(~block.unsaved());
  if (log_) log_->Evicted(block);
  if (!Recount(block)) block.owner.Erase(block.index);
}

void Residency::QueueUnmapping(BlockMap& map, Unmapping unmapping) {
  unmapping.file = map.identity;
  unmapping.token = map.refetches.NoteUnmapping(unmapping.range);
  unsettled_ += unmapping.frames;
  pending_unmappings_.push_back(std::move(unmapping));
}

}  // namespace truce
