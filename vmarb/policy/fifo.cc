// First in, first out.

#include "vmarb/policy/keyed_policy.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

class FifoPolicy final : public QueuePolicy<ListedPage> {
 public:
  explicit FifoPolicy(const PolicySettings& settings) : QueuePolicy(settings, {}) {}

 private:
  ListedPage& Choose() override { return queue_.front(); }
};

}  // namespace

std::unique_ptr<Policy> MakeFifoPolicy(const PolicySettings& settings) {
  return std::make_unique<FifoPolicy>(settings);
}

}  // namespace truce
