// Keeps a fork from returning until it is safe for the child to run.
//
// Reading a fork event gives the pager the only descriptor of the child's userfaultfd. If the pager
// died then, the child would read zeros in place of its evicted pages. But Linux reports a fork to
// each userfaultfd of the parent in turn, in the order of their lowest addresses, and waits for
// each. The gate is a second userfaultfd that comes last. Until its event is read, the child has an
// address space that the pager can fill, and does not run.
//
// The agent holds a descriptor of the gate too. So if the pager dies, the fork goes on waiting
// until the agent kills the parent, and the child never starts.

#pragma once

#include <list>
#include <memory>
#include <vector>

#include "vmarb/user/pager/events/userfault_file.h"

namespace truce {

class AddressSpace;

class ForkGate {
 public:
  explicit ForkGate(UserfaultFile userfault);
  ~ForkGate();

  // Registers `page`, which must lie above the first page of the other userfaultfd.
  bool Install(Range page) const { return userfault_.RegisterForEventsOnly(page); }
  const UserfaultFile& userfault() const { return userfault_; }

  // A child that gets no agent. Forks wait until it has all its pages, and then it needs no pager.
  void AddChildToRestore(std::unique_ptr<AddressSpace> child);
  // The child of the next fork to pass, whose agent will take over its evicted pages. Requires that
  // the parent has one thread.
  void AddChildWithAgent(std::unique_ptr<AddressSpace> child);
  // Drops that child if its fork has returned without passing the gate. Some kernels report a fork
  // that fails halfway only to the userfaultfds that it had reached.
  void DropFailedChild();

  // Restores one run of each child that gets no agent.
  void RestoreChildren();
  bool restoring() const { return !to_restore_.empty(); }
  // Lets one waiting fork return. Requires that no child is being restored, and that each fork
  // event that was read has added its child.
  void PassFork();
  // The children with agents whose forks have passed since the last call.
  std::vector<std::unique_ptr<AddressSpace>> TakeChildren();

  bool empty() const { return !restoring() && with_agent_ == nullptr && passed_.empty(); }

 private:
  UserfaultFile userfault_;
  std::list<std::unique_ptr<AddressSpace>> to_restore_;
  std::unique_ptr<AddressSpace> with_agent_;
  std::vector<std::unique_ptr<AddressSpace>> passed_;
};

}  // namespace truce
