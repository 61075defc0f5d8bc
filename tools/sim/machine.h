// A fixed number of frames under one policy, filled on demand. Its memory does not grow with the
// number of references.

#pragma once

#include <absl/container/flat_hash_set.h>

#include <memory>
#include <optional>
#include <vector>

#include "tools/sim/input/reference_reader.h"
#include "vmarb/policy/policy.h"

namespace truce::sim {

struct MachineSettings {
  const PolicyKind* kind = nullptr;
  int64_t frames = 0;
  // References from one tick to the next.
  int64_t tick = 0;
  // If not 0, the machine also counts soft faults and TLB misses, with a TLB of this size.
  int64_t tlb_entries = 0;
  PolicySettings policy;
};

struct MachineCounts {
  int64_t references = 0;
  int64_t faults = 0;
  // Uses of a page that was unmapped to clear its reference: reactivation faults under mach25, and
  // reference faults under the others.
  int64_t soft_faults = 0;
  // Misses of a software-managed TLB, whose miss handler sets the reference bit. Clearing a page's
  // bit drops its TLB entry.
  int64_t tlb_misses = 0;
};

class Machine final : private PolicyOwner {
 public:
  struct Outcome {
    bool fault = false;
    std::optional<uint64_t> victim;
  };

  explicit Machine(MachineSettings settings);
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;

  Outcome Use(Reference reference);

  const MachineCounts& counts() const { return counts_; }
  PolicyInterests interests() const { return interests_; }

 private:
  void ClearReference(PolicyKey page) override;
  void ScheduleWrite(PolicyKey page) override { being_written_.push_back(page); }
  void CountDetection(uint64_t page, const Outcome& outcome);

  const MachineSettings settings_;
  const std::unique_ptr<Policy> policy_;
  const PolicyInterests interests_;
  MachineCounts counts_;
  std::vector<PolicyKey> being_written_;
  absl::flat_hash_set<PolicyKey> unmapped_;
  // Like that of the MIPS R2000, it replaces an entry at random.
  const std::unique_ptr<Policy> tlb_ = MakeLivePolicy("random");
};

}  // namespace truce::sim
