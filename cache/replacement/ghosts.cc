#include "cache/replacement/ghosts.h"

#include <xxhash.h>

#include <algorithm>
#include <utility>

namespace truce {
namespace {

constexpr int64_t kFramesPerSlot = 8;
constexpr int64_t kFewestSlots = 4096;

uint64_t KeyOf(uint64_t file, int64_t block) {
  return XXH3_64bits_withSeed(&block, sizeof(block), file);
}

}  // namespace

void Ghosts::FitTo(Frames budget) {
  const size_t size = std::max(budget.count() / kFramesPerSlot, kFewestSlots);
  if (size != slots_.size()) slots_ = std::vector<Slot>(size);
}

void Ghosts::Remember(uint64_t file, int64_t block, Instant last_access, Frames size) {
  const uint64_t key = KeyOf(file, block);
  evicted_ += size;
  SlotOf(key) = {key, last_access, evicted_};
}

std::optional<Ghosts::Ghost> Ghosts::Take(uint64_t file, int64_t block) {
  const uint64_t key = KeyOf(file, block);
  if (SlotOf(key).key != key) return std::nullopt;
  const Slot slot = std::exchange(SlotOf(key), {});
  return Ghost{slot.last_access, evicted_ - slot.evicted_by_then};
}

}  // namespace truce
