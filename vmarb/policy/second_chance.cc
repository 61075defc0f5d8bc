// FIFO, but a referenced page loses its bit and goes to the back, as if it had just come in.

#include "vmarb/policy/keyed_policy.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

struct SecondChancePage : ListedPage, ReferenceBit {};

class SecondChancePolicy final : public QueuePolicy<SecondChancePage> {
 public:
  explicit SecondChancePolicy(const PolicySettings& settings)
      : QueuePolicy(settings, {.references = References::kAfterClearing}) {}

 private:
  void OnReference(SecondChancePage& page) override { page.referenced = true; }
  SecondChancePage& Choose() override {
    while (TakeReference(queue_.front())) MoveToBack(queue_.front());
    return queue_.front();
  }
};

}  // namespace

std::unique_ptr<Policy> MakeSecondChancePolicy(const PolicySettings& settings) {
  return std::make_unique<SecondChancePolicy>(settings);
}

}  // namespace truce
