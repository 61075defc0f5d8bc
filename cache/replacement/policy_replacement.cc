#include "cache/replacement/policy_replacement.h"

#include <absl/hash/hash.h>

#include <utility>

#include "cache/blocks/block_map.h"

namespace truce {
namespace {

// Blocks stay in `fresh_` until this many more have come, which covers the kernel's read-ahead.
constexpr size_t kFreshBlocks = 8;
// At most a quarter of the blocks wait in `unread_`. Our own read-ahead takes no more than an
// eighth of the cache, so beyond that some of it has been abandoned.
constexpr size_t kUnreadShare = 4;
// A third of the policy's blocks may be unwatched, the same share that Mach keeps active.
constexpr size_t kUnwatchedShare = 3;

}  // namespace

PolicyReplacement::PolicyReplacement(std::string_view name)
    : policy_(MakeLivePolicy(name, {.owner = this})) {}

void PolicyReplacement::Touch(Block& block, AccessPattern /*pattern*/, bool /*is_new*/,
                              Instant now) {
  if (block.queue() == Queue::kNone) PagingQueues::SetLastAccess(block, now);
}

void PolicyReplacement::Update(Block& block, bool evictable) {
  by_age_.Resize(block, block.footprint());
  if (!evictable) {
    by_age_.Remove(block);
    return Remove(block);
  }
  if (block.queue() == Queue::kNone) by_age_.Activate(block);
  Advance(block);
}

bool PolicyReplacement::WatchAfterStream(Block& block) {
  return block.first_access == AccessPattern::kStream && !block.reused;
}

void PolicyReplacement::ForEach(absl::FunctionRef<void(Block&)> visit) {
  by_age_.ForEach([&](QueuedRun& run) { visit(static_cast<Block&>(run)); });
}

void PolicyReplacement::Advance(Block& block) {
  const auto [place, added] = keys_.try_emplace(&block);
  if (added) unread_->Enter(place->second = NewKey(block));
  if (block.unread == 0 && unread_->Remove(place->second)) fresh_->Enter(place->second);
  while (unread_->size() > kFreshBlocks + blocks_.size() / kUnreadShare) {
    fresh_->Enter(*unread_->Evict());
  }
  while (fresh_->size() > kFreshBlocks) {
    const PolicyKey key = *fresh_->Evict();
    policy_->Enter(key);
    NoteUse(key);
  }
}

void PolicyReplacement::Remove(const Block& block) {
  const auto entry = keys_.extract(&block);
  if (entry.empty()) return;
  blocks_.erase(entry.mapped());
  for (const auto* stage : {&unread_, &fresh_, &policy_, &unwatched_}) {
    (*stage)->Remove(entry.mapped());
  }
}

void PolicyReplacement::Reference(Block& block, Instant now) {
  block.reused = true;
  PagingQueues::SetLastAccess(block, now);
  if (block.queue() != Queue::kNone) by_age_.Activate(block);
  const auto place = keys_.find(&block);
  if (place != keys_.end() && policy_->Reference(place->second)) NoteUse(place->second);
}

Block* PolicyReplacement::Victim(Instant /*other_pool_oldest*/) {
  const std::optional<PolicyKey> key = VictimStage().Victim();
  return key ? blocks_.at(*key) : nullptr;
}

void PolicyReplacement::ConfirmVictim() {
  VictimStage().Evict();
  while (unwatched_->size() > policy_->size() / kUnwatchedShare) {
    to_watch_.push_back(*unwatched_->Evict());
  }
}

std::vector<Block*> PolicyReplacement::TakeBlocksToWatch() {
  std::vector<Block*> blocks;
  for (const PolicyKey key : std::exchange(to_watch_, {})) {
    if (const auto place = blocks_.find(key); place != blocks_.end()) {
      blocks.push_back(place->second);
    }
  }
  return blocks;
}

// A block gets the same key each time that it is cached, so that a policy's ghosts know it.
PolicyKey PolicyReplacement::NewKey(Block& block) {
  PolicyKey key = absl::HashOf(block.owner.identity.history_key, block.index);
  while (!blocks_.try_emplace(key, &block).second) ++key;
  return key;
}

void PolicyReplacement::NoteUse(PolicyKey key) {
  if (policy_->interests().references != PolicyInterests::References::kAll) return;
  if (!unwatched_->Reference(key)) unwatched_->Enter(key);
}

Policy& PolicyReplacement::VictimStage() {
  if (policy_->size() > 0) return *policy_;
  return fresh_->size() > 0 ? *fresh_ : *unread_;
}

}  // namespace truce
