// Decides how much to bring back for one fault: more and more while faults come in sequence.

#pragma once

#include <array>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

class Prepager {
 public:
  // The pages to supply for a fault on `page`. They include it.
  Range WindowFor(uint64_t page);
  // Records that the caller has enlarged the last window to `window`.
  void Widen(Range window) { streams_.front() = window; }
  // After a fault on the probe at `page`: the addresses whose probes are restored with it. Ahead
  // of a sequential scan, that is 25% of the distance scanned.
  Range SweepAhead(uint64_t page);

 private:
  // The last window of each of a few streams, the most recent first. Each thread makes its own
  // stream, and a memcpy makes two.
  std::array<Range, 8> streams_{};
  Range sweep_;
};

}  // namespace truce
