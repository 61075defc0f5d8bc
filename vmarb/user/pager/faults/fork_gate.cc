#include "vmarb/user/pager/faults/fork_gate.h"

#include "base/check.h"
#include "vmarb/user/pager/faults/address_space.h"

namespace truce {

ForkGate::ForkGate(UserfaultFile userfault) : userfault_(std::move(userfault)) {}

ForkGate::~ForkGate() = default;

void ForkGate::AddChildToRestore(std::unique_ptr<AddressSpace> child) {
  if (!child->whole()) to_restore_.push_back(std::move(child));
}

void ForkGate::AddChildWithAgent(std::unique_ptr<AddressSpace> child) {
  with_agent_ = std::move(child);
}

void ForkGate::DropFailedChild() { with_agent_.reset(); }

void ForkGate::RestoreChildren() {
  to_restore_.remove_if([](const std::unique_ptr<AddressSpace>& child) {
    child->Restore();
    return child->whole() || child->gone();
  });
}

void ForkGate::PassFork() {
  TRUCE_CHECK(!restoring());
  const std::optional<uffd_msg> message = userfault_.Read();
  if (!message || message->event != UFFD_EVENT_FORK) return;
  UserfaultFile childs_gate(Fd(static_cast<int>(message->arg.fork.ufd)));
  if (with_agent_ == nullptr) return;
  with_agent_->fork_gate().userfault_ = std::move(childs_gate);
  passed_.push_back(std::move(with_agent_));
}

std::vector<std::unique_ptr<AddressSpace>> ForkGate::TakeChildren() {
  return std::exchange(passed_, {});
}

}  // namespace truce
