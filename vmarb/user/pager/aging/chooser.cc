#include "vmarb/user/pager/aging/chooser.h"

#include "vmarb/user/protocol/page_events.h"

namespace truce {
namespace {

class PolicyChooser final : public Chooser {
 public:
  explicit PolicyChooser(std::unique_ptr<Policy> policy) : policy_(std::move(policy)) {}

  uint32_t events() const override { return EventsWantedBy(*policy_); }
  void Notify(PageEvent event, uint64_t run) override { Tell(*policy_, event, run); }
  std::optional<std::vector<uint64_t>> Choose(size_t count, Instant /*now*/) override {
    return EvictFrom(*policy_, count);
  }

 private:
  std::unique_ptr<Policy> policy_;
};

}  // namespace

std::unique_ptr<Chooser> BuiltInChooser(std::string_view name) {
  if (FindPolicy(name) == FindPolicy(kDefaultPolicy)) return nullptr;
  std::unique_ptr<Policy> policy = MakeLivePolicy(name);
  return policy != nullptr ? std::make_unique<PolicyChooser>(std::move(policy)) : nullptr;
}

}  // namespace truce
