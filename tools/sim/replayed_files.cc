#include "tools/sim/replayed_files.h"

namespace truce::sim {

ReplayedFiles::ReplayedFiles(FrameBroker& broker, const Clock& clock, Props& props,
                             std::string_view policy)
    : residency_(broker, clock, props.pages, props.unmapper) {
  const Frames budget = broker.settings().budget;
  const Residency::Lock lock(residency_);
  residency_.UsePolicy(policy);
  residency_.FitTo(budget);
}

void ReplayedFiles::Apply(const RecordedBlock& event) {
  using Use = RecordedBlock::Use;
  BlockMap& file =
      files_.try_emplace(event.file, FileIdentity{.history_key = event.file}).first->second;
  const Residency::Lock lock(residency_);
  if (event.use == Use::kDrop) {
    if (Block* block = file.Find(event.index)) {
      block->Drop(block->held());
      residency_.Update(*block);
    }
    if (file.blocks.empty()) files_.erase(event.file);
    return;
  }

  Block& block =
      residency_.Touch(file, event.index, event.streamed ? Queue::kPassed : Queue::kActive);
  const PageMask missing = event.pages & ~block.held();
  const bool reused = event.use == Use::kWrite ? !event.streamed : missing != event.pages;
  if (reused) residency_.Reference(block);
  if (event.use == Use::kRead) {
    counts_.references += FramesOf(event.pages);
    counts_.misses += FramesOf(missing);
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

ReclaimResult ReplayedFiles::Reclaim(const ReclaimRequest& request) {
  const Residency::Lock lock(residency_);
  return residency_.Reclaim(request);
}

void ReplayedFiles::RefillInactive() {
  const Residency::Lock lock(residency_);
  residency_.RefillInactive();
}

}  // namespace truce::sim
