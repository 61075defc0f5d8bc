// Aging: each tick shifts a page's reference bit into the top of an 8-bit counter. The bit itself
// ranks above the counter, or a page that has just come in would be the first to go.

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ranked_policy.h"

namespace truce {
namespace {

class AgingPolicy final : public RankedPolicy {
 public:
  explicit AgingPolicy(const PolicySettings& settings)
      : RankedPolicy(settings, {.references = References::kAfterClearing, .ticks = true}) {}

 private:
  int64_t HistoryAfterTick(int64_t counter, bool referenced) const override {
    return (referenced ? 0x80 : 0) | counter >> 1;
  }
  int64_t RankOf(const RankedPage& page) const override {
    return (page.referenced ? 0x100 : 0) | page.history;
  }
};

}  // namespace

std::unique_ptr<Policy> MakeAgingPolicy(const PolicySettings& settings) {
  return std::make_unique<AgingPolicy>(settings);
}

}  // namespace truce
