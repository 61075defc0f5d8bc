// Any page, each as likely as the next.

#include "vmarb/policy/makers.h"
#include "vmarb/policy/page_bag.h"

namespace truce {
namespace {

class RandomPolicy final : public KeyedPolicy<BaggedPage> {
 public:
  explicit RandomPolicy(const PolicySettings& settings)
      : KeyedPolicy(settings, {}), random_(settings.seed) {}

 private:
  void OnEnter(BaggedPage& page) override { pages_.Add(page); }
  void OnLeave(BaggedPage& page) override { pages_.Remove(page); }
  BaggedPage& Choose() override { return pages_.Draw(random_); }

  PageBag pages_;
  std::mt19937_64 random_;
};

}  // namespace

std::unique_ptr<Policy> MakeRandomPolicy(const PolicySettings& settings) {
  return std::make_unique<RandomPolicy>(settings);
}

}  // namespace truce
