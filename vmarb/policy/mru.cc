// Most recently used. In a loop, that is the page that will be needed last.

#include "vmarb/policy/keyed_policy.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

class MruPolicy final : public QueuePolicy<ListedPage> {
 public:
  explicit MruPolicy(const PolicySettings& settings)
      : QueuePolicy(settings, {.references = References::kAll}) {}

 private:
  ListedPage& Choose() override { return queue_.back(); }
  void OnReference(ListedPage& page) override { MoveToBack(page); }
};

}  // namespace

std::unique_ptr<Policy> MakeMruPolicy(const PolicySettings& settings) {
  return std::make_unique<MruPolicy>(settings);
}

}  // namespace truce
