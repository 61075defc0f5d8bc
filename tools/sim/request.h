// The arguments of `truce sim`, not yet parsed.

#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/units.h"

namespace truce::sim {

struct Request {
  using Value = std::optional<std::string>;
  // An option that may be repeated, and hold commas.
  using List = std::vector<std::string>;

  std::string trace;
  Value format;
  Value column;
  Value page_size;
  bool hex = false;

  List policies;
  List frames;
  List memory;
  List penalties;
  List inactive;
  Value tick;
  Value window;
  Value seed;

  bool costs = false;
  Value soft_fault_ns;
  Value tlb_miss_ns;
  Value tlb_entries;

  bool json = false;
  bool csv = false;
  bool steps = false;
  Value plot;

  // Not an option: the memory that this process can have. It limits a trace that has to be held.
  Bytes usable_memory = GiB(4);
};

}  // namespace truce::sim
