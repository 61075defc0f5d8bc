// A reference string under each policy, with each number of frames.

#pragma once

#include "tools/sim/input/reference_reader.h"
#include "tools/sim/machine.h"
#include "tools/sim/request.h"
#include "tools/sim/results.h"

namespace truce::sim {

class PageStudy {
 public:
  static absl::StatusOr<PageStudy> Plan(const Request& request, uint64_t page_size);

  // Reads the trace once. It is held in memory only for an offline policy, or to print steps.
  absl::StatusOr<Results> Run(ReferenceReader& reader) const;

 private:
  std::vector<Field> Row(const MachineSettings& settings, const Machine& machine) const;
  std::string Label(const MachineSettings& settings) const;

  std::vector<MachineSettings> machines_;
  int64_t longest_held_trace_ = 0;
  bool steps_ = false;
  bool inactive_varies_ = false;
  int64_t soft_fault_ns_ = 0;
  int64_t tlb_miss_ns_ = 0;
};

}  // namespace truce::sim
