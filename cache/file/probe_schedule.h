// Decides when to check that the kernel still has the pages that we are charged for.

#pragma once

#include <algorithm>

#include "base/units.h"

namespace truce {

// A probe costs a round trip to the kernel. So probes are rare until one finds pages gone, as after
// POSIX_FADV_DONTNEED, and then every chance is taken for a while. Has no lock.
class ProbeSchedule {
 public:
  void NoteTransfer(Bytes size) { unprobed_ += size; }

  bool TakeTurn() {
    if (eager_probes_ == 0 && unprobed_ < kInterval) return false;
    unprobed_ = Bytes(0);
    return true;
  }

  void NoteResult(bool pages_were_gone) {
    eager_probes_ = pages_were_gone ? kEagerProbes : std::max(eager_probes_ - 1, 0);
  }

 private:
  static constexpr Bytes kInterval = MiB(4);
  static constexpr int kEagerProbes = 64;

  Bytes unprobed_;
  int eager_probes_ = 0;
};

}  // namespace truce
