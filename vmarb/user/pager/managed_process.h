// One process of the job, from its agent's hello until it exits, calls exec or leaves.
//
//   counted ----------> attaching ----------> attached
//      ^     it has to give up a page            |
//      +-----------------------------------------+  it has had all its pages for a while
//
// A process that is only counted runs exactly as it would without Truce.

#pragma once

#include <functional>
#include <optional>

#include "vmarb/user/pager/attachment.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

// What the processes of a job share.
struct JobResources {
  EvictedPageStore& store;
  bool prepage = true;
  std::string policy;
  PinQuota pins;
  Fd userfault_device;
  // Has the daemon enable a userfaultfd, for a pager that lacks the privilege. It takes a moment.
  std::function<void(int userfault)> ask_to_enable;
};

class ManagedProcess {
 public:
  // `inherited` is its address space, if a fork has made one for it.
  ManagedProcess(JobResources& home, pid_t pid, Fd socket, AgentMemory agents_memory,
                 std::unique_ptr<AddressSpace> inherited, Instant now);

  pid_t pid() const { return view_.pid(); }
  int socket() const { return agent_.fd(); }
  // Null while it is only counted.
  AddressSpace* space() const { return attachment_ ? &attachment_->space() : nullptr; }
  bool may_read() const { return attachment_ && attachment_->may_read(); }
  // Its agent is gone. Its address space may live on for a moment, and must be looked after.
  bool ended() const { return !agent_.open(); }
  std::unique_ptr<AddressSpace> Dissolve();

  void HearAgent(Instant now);
  // Takes a connection from libtruce, which is about to describe a memory object.
  void ExpectObject(Fd socket, Instant now);
  // Null while it is only counted.
  const ObjectSet* objects() const { return attachment_ ? &attachment_->objects() : nullptr; }
  // Serves faults and moves on whatever is under way. Returns when to call it again at the latest.
  Instant Advance(Allowance& allowance, Instant now);
  // Looks at its CPU time and its memory. True if it has run.
  bool Sample(Instant now);
  // For the housekeeping that needs no hurry.
  void Tick(Instant now);

  // Whether GiveWay can be expected to yield anything.
  bool CanGive(Instant now) const;
  // Works towards having one more run in the store. Call it again until that is so.
  void GiveWay(Need need, Instant now);
  void Age(Duration penalty, Instant now);
  // The pages that it has gained, whatever it lost, since this last gave any. At least a run, or 0.
  Frames TakeGrowth();
  // Makes its first touches of memory come to the pager, where they can be slowed down.
  void WatchGrowth(Instant now);

  Instant last_ran() const { return activity_.last_ran(); }
  Frames mapped() const { return mapped_; }
  ProcessUsage Usage(Instant now);

 private:
  // True if it is attached, and its agent idle. Otherwise takes the next step towards that.
  bool Engage(Instant now);
  void Attached(AgentAnswer& answer, Instant now);
  void Adopt(std::unique_ptr<AddressSpace> space);
  void FinishAttaching(Instant now);
  void Release(Instant now);
  void OpenObjects(Instant now);
  bool has_objects() const { return attachment_ && !attachment_->objects().empty(); }
  bool restoring() const { return leaving_ || unpageable_ || in_debugger_; }

  JobResources& home_;
  ProcessView view_;
  Activity activity_;
  AgentLink agent_;
  const AgentMemory agents_memory_;

  std::optional<UserfaultFile> not_yet_enabled_;
  std::optional<Attachment> attachment_;

  // Each with its deadline.
  std::vector<std::pair<Fd, Instant>> expected_objects_;

  Frames mapped_;
  Frames gained_;
  Instant next_registration_;
  Instant known_since_;  // Since when nothing has been learned of which pages it uses.
  Instant last_engaged_;
  Instant rest_until_;
  bool leaving_ = false;
  bool unpageable_ = false;
  bool in_debugger_ = false;

  AddressSpace::Usage evicted_;
  std::string command_;
  Instant next_measurement_;
};

}  // namespace truce
