// Mach 3.0. Using an inactive page is a reference fault: it sets a bit and leaves the page where it
// is, and the page becomes active when the scan reaches it.

#include "vmarb/policy/mach_queues.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

class MachPolicy final : public MachQueuesPolicy {
 public:
  explicit MachPolicy(const PolicySettings& settings) : MachQueuesPolicy(settings) {}

 private:
  void OnReference(MachPage& page) override { PagingQueues::Reference(page, Instant()); }
};

}  // namespace

std::unique_ptr<Policy> MakeMachPolicy(const PolicySettings& settings) {
  return std::make_unique<MachPolicy>(settings);
}

}  // namespace truce
