// Belady's optimum: the page whose next use is farthest off. A page's `history` is the position of
// that use in the trace.

#include <absl/container/flat_hash_map.h>

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ranked_policy.h"

namespace truce {
namespace {

constexpr int64_t kNeverUsedAgain = INT64_MAX;

class OptPolicy final : public RankedPolicy {
 public:
  explicit OptPolicy(const PolicySettings& settings)
      : RankedPolicy(settings, {.references = References::kAll}), next_uses_(settings.next_uses) {}

 private:
  void OnEnter(RankedPage& page) override {
    page.history = TakeNextUse();
    RankedPolicy::OnEnter(page);
  }
  void OnReference(RankedPage& page) override {
    page.history = TakeNextUse();
    Rerank(page);
  }
  int64_t HistoryAfterTick(int64_t next_use, bool /*referenced*/) const override {
    return next_use;
  }
  int64_t RankOf(const RankedPage& page) const override { return -page.history; }

  int64_t TakeNextUse() { return now_ < next_uses_.size() ? next_uses_[now_++] : kNeverUsedAgain; }

  std::span<const int64_t> next_uses_;
  size_t now_ = 0;
};

}  // namespace

std::vector<int64_t> NextUses(std::span<const PolicyKey> keys) {
  std::vector<int64_t> next_uses(keys.size());
  absl::flat_hash_map<PolicyKey, int64_t> upcoming;
  for (int64_t i = std::ssize(keys) - 1; i >= 0; --i) {
    next_uses[i] = std::exchange(upcoming.try_emplace(keys[i], kNeverUsedAgain).first->second, i);
  }
  return next_uses;
}

std::unique_ptr<Policy> MakeOptPolicy(const PolicySettings& settings) {
  return std::make_unique<OptPolicy>(settings);
}

}  // namespace truce
