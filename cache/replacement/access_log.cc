#include "cache/replacement/access_log.h"

#include <utility>

#include "cache/blocks/block_map.h"

namespace truce {
namespace {

// The pages that someone has asked for, as against read-ahead.
PageMask PagesAskedFor(const Block& block) { return (block.held() | block.mapped) & ~block.unread; }

bool IsOnlyStreamed(const Block& block) {
  return block.first_access == AccessPattern::kStream && !block.reused;
}

}  // namespace

void AccessLog::Cached(Block& block) {
  used_.try_emplace(&block, kNoEvent);
  period_.events.push_back({.kind = BlockEvent::Kind::kCached,
                            .when = block.last_access(),
                            .file = block.owner.identity.history_key,
                            .block = block.index,
                            .pages = block.held() | block.mapped,
                            .streamed = IsOnlyStreamed(block)});
}

void AccessLog::Referenced(Block& block, Instant now) {
  if (PagesAskedFor(block) == 0) return;
  if (BlockEvent* event = UseOf(block, now)) event->pages |= PagesAskedFor(block);
}

void AccessLog::Touched(const Block& block, bool streamed) {
  touch_ = {&block, PagesAskedFor(block), block.dirty, streamed};
}

void AccessLog::Changed(Block& block, Instant now) {
  if (block.duplicated() != 0) used_.try_emplace(&block, kNoEvent);
  if (touch_.block != &block) return;
  const Touch before = std::exchange(touch_, {});
  const PageMask written = block.dirty & ~before.dirty;
  const PageMask pages = written | (PagesAskedFor(block) & ~before.read);
  if (pages == 0) return;
  BlockEvent* event = UseOf(block, now);
  if (event == nullptr) return;
  // A read followed by a write is still logged as a read, since it may have had to load pages.
  if (written != 0 && event->pages == 0) event->kind = BlockEvent::Kind::kWrite;
  event->pages |= pages;
  event->streamed |= before.streamed;
}

void AccessLog::Dropped(const Block& block, Instant now) {
  Evicted(block);
  Add(BlockEvent::Kind::kDrop, block, now);
}

std::vector<Block*> AccessLog::Used() const {
  std::vector<Block*> blocks;
  for (const auto& [block, event] : used_) blocks.push_back(block);
  return blocks;
}

AccessPeriod AccessLog::EndPeriod() {
  used_.clear();
  return std::exchange(period_, {});
}

BlockEvent* AccessLog::UseOf(Block& block, Instant now) {
  size_t& place = used_.try_emplace(&block, kNoEvent).first->second;
  if (place == kNoEvent) {
    if (Add(BlockEvent::Kind::kRead, block, now) == nullptr) return nullptr;
    place = period_.events.size() - 1;
  }
  return &period_.events[place];
}

BlockEvent* AccessLog::Add(BlockEvent::Kind kind, const Block& block, Instant when) {
  if (period_.events.size() >= kMostEventsAPeriod) {
    ++period_.lost;
    return nullptr;
  }
  return &period_.events.emplace_back(BlockEvent{.kind = kind,
                                                 .when = when,
                                                 .file = block.owner.identity.history_key,
                                                 .block = block.index,
                                                 .streamed = IsOnlyStreamed(block)});
}

}  // namespace truce
