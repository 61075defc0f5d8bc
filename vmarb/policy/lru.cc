// Least recently used.

#include "vmarb/policy/keyed_policy.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

class LruPolicy final : public QueuePolicy<ListedPage> {
 public:
  explicit LruPolicy(const PolicySettings& settings)
      : QueuePolicy(settings, {.references = References::kAll}) {}

 private:
  void OnReference(ListedPage& page) override { MoveToBack(page); }
  ListedPage& Choose() override { return queue_.front(); }
};

}  // namespace

std::unique_ptr<Policy> MakeLruPolicy(const PolicySettings& settings) {
  return std::make_unique<LruPolicy>(settings);
}

}  // namespace truce
