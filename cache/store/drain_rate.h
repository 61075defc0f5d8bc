// Measures how fast a store takes written data.

#pragma once

#include "base/units.h"

namespace truce {

// A moving average over the time in which any write is under way. So an idle store keeps its rate,
// and the rate of a stalled store falls. Has no lock.
class DrainRate {
 public:
  void BeginWrite(Instant now);
  // `written` is 0 for a write that failed.
  void EndWrite(Instant now, Bytes written);

  // What the store takes in `period`.
  Bytes In(Duration period, Instant now);

 private:
  void Advance(Instant now);

  // The rate starts at 20 MiB/s, with little weight.
  double bytes_ = 1 << 18;
  double busy_seconds_ = 0.0125;
  int writes_ = 0;
  Instant last_advance_;
};

}  // namespace truce
