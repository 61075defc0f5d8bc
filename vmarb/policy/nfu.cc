// Not frequently used: counts the ticks in which a page was used, the present one included. The
// count never decays, so a page that was once busy stays long after its last use.

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ranked_policy.h"

namespace truce {
namespace {

class NfuPolicy final : public RankedPolicy {
 public:
  explicit NfuPolicy(const PolicySettings& settings)
      : RankedPolicy(settings, {.references = References::kAfterClearing, .ticks = true}) {}

 private:
  int64_t HistoryAfterTick(int64_t count, bool referenced) const override {
    return referenced ? count + 1 : count;
  }
  int64_t RankOf(const RankedPage& page) const override {
    return HistoryAfterTick(page.history, page.referenced);
  }
};

}  // namespace

std::unique_ptr<Policy> MakeNfuPolicy(const PolicySettings& settings) {
  return std::make_unique<NfuPolicy>(settings);
}

}  // namespace truce
