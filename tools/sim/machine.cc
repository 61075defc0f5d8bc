#include "tools/sim/machine.h"

namespace truce::sim {
namespace {

std::unique_ptr<Policy> MakeMachinePolicy(MachineSettings settings, PolicyOwner* owner) {
  settings.policy.owner = owner;
  settings.policy.owner_ticks = true;
  std::unique_ptr<Policy> policy = settings.kind->make(settings.policy);
  policy->SetCapacity(settings.frames);
  return policy;
}

}  // namespace

Machine::Machine(MachineSettings settings)
    : settings_(settings),
      policy_(MakeMachinePolicy(settings, this)),
      interests_(policy_->interests()) {}

Machine::Outcome Machine::Use(Reference reference) {
  Outcome outcome = {.fault = !policy_->Reference(reference.page)};
  if (outcome.fault) {
    if (counts_.faults++ >= settings_.frames) outcome.victim = policy_->Evict();
    // A write takes no time here.
    for (const PolicyKey page : being_written_) policy_->SetDirty(page, false);
    being_written_.clear();
    policy_->Enter(reference.page);
  }
  if (reference.write) policy_->SetDirty(reference.page, true);
  if (settings_.tlb_entries > 0) CountDetection(reference.page, outcome);
  ++counts_.references;
  if (interests_.ticks && counts_.references % settings_.tick == 0) policy_->Tick();
  return outcome;
}

void Machine::ClearReference(PolicyKey page) {
  if (settings_.tlb_entries == 0) return;
  unmapped_.insert(page);
  tlb_->Remove(page);
}

void Machine::CountDetection(uint64_t page, const Outcome& outcome) {
  if (outcome.victim) {
    unmapped_.erase(*outcome.victim);
    tlb_->Remove(*outcome.victim);
  }
  if (unmapped_.erase(page) > 0) ++counts_.soft_faults;
  if (tlb_->Contains(page)) return;
  ++counts_.tlb_misses;
  if (std::ssize(*tlb_) == settings_.tlb_entries) tlb_->Evict();
  tlb_->Enter(page);
}

}  // namespace truce::sim
