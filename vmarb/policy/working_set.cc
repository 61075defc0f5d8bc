// The working set: the pages used within a window of ticks. The victim is the first page outside
// it; failing that the longest unused; and if all were used in this tick, a clean one.
//
// A page's history is its age: how many ticks have come since it was last used.

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ranked_policy.h"

namespace truce {
namespace {

class WorkingSetPolicy final : public RankedPolicy {
 public:
  explicit WorkingSetPolicy(const PolicySettings& settings)
      : RankedPolicy(settings,
                     {.references = References::kAfterClearing, .dirtiness = true, .ticks = true}),
        window_(settings.window) {}

 private:
  int64_t HistoryAfterTick(int64_t age, bool referenced) const override {
    return referenced ? 1 : age + 1;
  }
  int64_t RankOf(const RankedPage& page) const override {
    if (page.referenced) return page.dirty ? 1 : 0;
    return page.history > window_ ? INT64_MIN : -page.history;
  }

  int64_t window_;
};

}  // namespace

std::unique_ptr<Policy> MakeWorkingSetPolicy(const PolicySettings& settings) {
  return std::make_unique<WorkingSetPolicy>(settings);
}

}  // namespace truce
