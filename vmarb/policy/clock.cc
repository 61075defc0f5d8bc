// Clock: picks the same victims as second chance, but moves a hand round a ring instead of moving
// the pages.

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ring_policy.h"

namespace truce {
namespace {

struct ClockPage : ListedPage, ReferenceBit {};

class ClockPolicy final : public RingPolicy<ClockPage> {
 public:
  explicit ClockPolicy(const PolicySettings& settings)
      : RingPolicy(settings, {.references = References::kAfterClearing}) {}

 private:
  ClockPage& Choose() override {
    while (TakeReference(UnderHand())) AdvanceHand();
    return UnderHand();
  }
};

}  // namespace

std::unique_ptr<Policy> MakeClockPolicy(const PolicySettings& settings) {
  return std::make_unique<ClockPolicy>(settings);
}

}  // namespace truce
