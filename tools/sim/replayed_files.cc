#include "tools/sim/replayed_files.h"

namespace truce::sim {

ReplayedFiles::ReplayedFiles(FrameBroker& broker, const Clock& clock, UnusedDependencies& unused,
                             std::string_view policy)
    : residency_(broker, clock, unused.pages, unused.unmapper) {
  const Residency::Lock lock(residency_);
  residency_.UsePolicy(policy);
}

void ReplayedFiles::Apply(const RecordedBlock& event) {
  using Use = RecordedBlock::Use;
  File& file = files_.try_emplace(event.file, event.file).first->second;
  const Residency::Lock lock(residency_);
  if (event.use == Use::kDrop) {
    if (Block* block = file.map.Find(event.index)) {
      block->Drop(block->held());
      residency_.Update(*block);
    }
    if (file.map.empty()) files_.erase(event.file);
    return;
  }

  // When a scan hit the cache, the daemon saw only one page of each block, and did not record it as
  // a stream. So also count reads of whole, consecutive blocks as a stream.
  const bool follows = std::exchange(file.next_in_sequence, event.index + 1) == event.index;
  const bool streamed =
      event.streamed || (follows && event.use == Use::kRead && event.pages == ~PageMask{0});
  Block& block = residency_.Touch(file.map, event.index,
                                  streamed ? AccessPattern::kStream : AccessPattern::kScattered);
  const PageMask missing = event.pages & ~block.held();
  const bool reused = event.use == Use::kWrite ? !event.streamed : missing != event.pages;
  if (reused) residency_.Reference(block);
  if (event.use == Use::kRead) {
    counts_.references += FramesOf(event.pages);
    counts_.misses += FramesOf(missing);
    residency_.NoteMisses(block, missing);
  } else {
    residency_.NoteFirstUse(block, missing);
  }
  for (PageMask left = missing; left != 0; left &= left - 1) {
    block.Put(event.index * kBlockPages + std::countr_zero(left), PagePool::Zeros());
  }
  residency_.Update(block);
}

std::optional<Instant> ReplayedFiles::OldestAccess() {
  const Residency::Lock lock(residency_);
  return residency_.OldestAccess();
}

bool ReplayedFiles::WouldGainFromMoreFrames() {
  const Residency::Lock lock(residency_);
  return residency_.WouldGainFromMoreFrames();
}

ReclaimResult ReplayedFiles::Reclaim(const ReclaimRequest& request) {
  const Residency::Lock lock(residency_);
  return residency_.Reclaim(request);
}

void ReplayedFiles::RefillInactive() {
  const Residency::Lock lock(residency_);
  residency_.RefillInactive();
}

}  // namespace truce::sim
