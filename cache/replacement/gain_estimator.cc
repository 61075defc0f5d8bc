#include "cache/replacement/gain_estimator.h"

#include <algorithm>

namespace truce {
namespace {

constexpr int64_t kAvoidableMissWeight = 8;
// The evidence expires after this long without an avoidable miss.
constexpr Duration kEvidenceLifetime = std::chrono::seconds(5);

}  // namespace

void GainEstimator::SetBudget(Frames budget) {
  highest_score_ = std::clamp(budget / 16, ToFrames(MiB(4)), ToFrames(MiB(32)));
  score_ = std::min(score_, highest_score_);
}

void GainEstimator::NoteAvoidableMisses(Frames pages, Instant now) {
  if (!IsCurrent(now)) score_ = Frames(0);
  score_ = std::min(score_ + pages * kAvoidableMissWeight, highest_score_);
  last_avoidable_miss_ = now;
}

void GainEstimator::NoteOtherMisses(Frames pages) { score_ = std::max(score_ - pages, Frames(0)); }

// Requiring half of the ceiling keeps one stray block, such as a file that a backup reads twice,
// from counting as a gain.
bool GainEstimator::WouldGain(Instant now) const {
  return IsCurrent(now) && score_ > highest_score_ / 2;
}

bool GainEstimator::IsCurrent(Instant now) const {
  return now - last_avoidable_miss_ <= kEvidenceLifetime;
}

}  // namespace truce
