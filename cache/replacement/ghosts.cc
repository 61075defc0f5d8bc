#include "cache/replacement/ghosts.h"

#include <xxhash.h>

#include <utility>

namespace truce {
namespace {

uint64_t GhostKey(uint64_t file, int64_t block) {
  return XXH3_64bits_withSeed(&block, sizeof(block), file);
}

}  // namespace

void Ghosts::SetLimits(Frames reach, int64_t count) {
  reach_ = reach;
  most_added_ = count;
  RotateIfFull();
}

void Ghosts::Remember(uint64_t file, int64_t block, PageMask pages, Instant last_access,
                      bool perhaps_reused) {
  if (pages == 0) return;
  const uint64_t key = GhostKey(file, block);
  evicted_ += FramesOf(pages);
  Entry entry{pages, last_access, evicted_, perhaps_reused};
  Table& newer = newer_[key % newer_.size()];
  Table* table = TableWith(key);
  if (table != nullptr) {
    const Entry earlier = table->extract(key).mapped();
    const Frames distance = evicted_ - earlier.evicted_by_then;
    if (distance <= reach_) {
      entry.pages |= earlier.pages;
      entry.evicted_by_then -=
          distance * std::popcount(earlier.pages & ~pages) / std::popcount(entry.pages);
    }
  }
  newer.emplace(key, entry);
  if (table != &newer) ++added_;
  RotateIfFull();
}

bool Ghosts::Has(uint64_t file, int64_t block, PageMask pages) {
  const uint64_t key = GhostKey(file, block);
  const Table* table = TableWith(key);
  return table != nullptr && (table->at(key).pages & pages) != 0;
}

std::optional<Ghosts::Ghost> Ghosts::Take(uint64_t file, int64_t block, PageMask pages) {
  const uint64_t key = GhostKey(file, block);
  Table* table = TableWith(key);
  if (table == nullptr) return std::nullopt;
  Entry& entry = table->at(key);
  const Ghost ghost{entry.pages & pages, entry.last_access, evicted_ - entry.evicted_by_then,
                    entry.perhaps_reused};
  entry.pages &= ~pages;
  if (entry.pages == 0) {
    table->erase(key);
    if (table == &newer_[key % newer_.size()]) --added_;
  }
  return ghost.pages != 0 ? std::optional(ghost) : std::nullopt;
}

int64_t Ghosts::size() const {
  int64_t size = added_;
  for (const Table& table : older_) size += std::ssize(table);
  return size;
}

Ghosts::Table* Ghosts::TableWith(uint64_t key) {
  for (Generation* generation : {&newer_, &older_}) {
    Table& table = (*generation)[key % generation->size()];
    if (table.contains(key)) return &table;
  }
  return nullptr;
}

void Ghosts::RotateIfFull() {
  if (added_ <= most_added_ && evicted_ - evicted_at_rotation_ <= reach_) return;
  older_ = std::exchange(newer_, Generation());
  added_ = 0;
  evicted_at_rotation_ = evicted_;
}

}  // namespace truce
