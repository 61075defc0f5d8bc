#include "cache/store/drain_rate.h"

#include <cmath>
#include <utility>

namespace truce {
namespace {

// The time constant of the average.
constexpr double kAveragingSeconds = 1;

}  // namespace

void DrainRate::BeginWrite(Instant now) {
  Advance(now);
  ++writes_;
}

void DrainRate::EndWrite(Instant now, Bytes written) {
  Advance(now);
  --writes_;
  bytes_ += static_cast<double>(written.count());
}

Bytes DrainRate::In(Duration period, Instant now) {
  Advance(now);
  return Bytes(std::llround(bytes_ / busy_seconds_ * ToSeconds(period)));
}

void DrainRate::Advance(Instant now) {
  const Duration elapsed = now - std::exchange(last_advance_, now);
  if (writes_ == 0) return;
  const double kept = std::exp(-ToSeconds(elapsed) / kAveragingSeconds);
  bytes_ *= kept;
  busy_seconds_ = busy_seconds_ * kept + kAveragingSeconds * (1 - kept);
}

}  // namespace truce
