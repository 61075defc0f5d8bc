// Mach 2.5 without reference bits. Using an inactive page is a reactivation fault: the page becomes
// active at once, and another is unmapped in its place.

#include "vmarb/policy/mach_queues.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

class Mach25Policy final : public MachQueuesPolicy {
 public:
  explicit Mach25Policy(const PolicySettings& settings) : MachQueuesPolicy(settings) {}

 private:
  void OnReference(MachPage& page) override {
    if (page.queue() == Queue::kInactive) queues_.Activate(page);
  }
};

}  // namespace

std::unique_ptr<Policy> MakeMach25Policy(const PolicySettings& settings) {
  return std::make_unique<Mach25Policy>(settings);
}

}  // namespace truce
