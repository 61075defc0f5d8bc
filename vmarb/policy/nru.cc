// Not recently used: a random page of the lowest class. The classes are, from the lowest: clean and
// dirty pages not used since the last tick, then clean and dirty ones that were.

#include <algorithm>
#include <array>

#include "vmarb/policy/makers.h"
#include "vmarb/policy/page_bag.h"

namespace truce {
namespace {

class NruPolicy final : public KeyedPolicy<BaggedPage> {
 public:
  explicit NruPolicy(const PolicySettings& settings)
      : KeyedPolicy(settings,
                    {.references = References::kAfterClearing, .dirtiness = true, .ticks = true}),
        random_(settings.seed) {}

 private:
  void OnEnter(BaggedPage& page) override {
    page.bag = (page.referenced ? 2 : 0) + (page.dirty ? 1 : 0);
    classes_[page.bag].Add(page);
  }
  void OnLeave(BaggedPage& page) override { classes_[page.bag].Remove(page); }
  void OnReference(BaggedPage& page) override {
    if (!std::exchange(page.referenced, true)) Reclassify(page);
  }
  void OnDirtiness(BaggedPage& page) override { Reclassify(page); }

  void OnTick() override {
    for (PageBag& referenced : std::span(classes_).subspan(2)) {
      while (!referenced.empty()) {
        TakeReference(referenced.Last());
        Reclassify(referenced.Last());
      }
    }
  }

  BaggedPage& Choose() override {
    return std::ranges::find_if_not(classes_, &PageBag::empty)->Draw(random_);
  }

  void Reclassify(BaggedPage& page) {
    OnLeave(page);
    OnEnter(page);
  }

  std::array<PageBag, 4> classes_;
  std::mt19937_64 random_;
};

}  // namespace

std::unique_ptr<Policy> MakeNruPolicy(const PolicySettings& settings) {
  return std::make_unique<NruPolicy>(settings);
}

}  // namespace truce
