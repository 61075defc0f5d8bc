// One process of the job, from its announcement until it exits or calls exec.
//
//              it has to give up a page
//   counted --------------------------> agent starting ---> attaching ---> attached
//      ^                                                        ^             |
//      | the program makes a call that                          |             | it has had all its
//      | needs the agent's thread gone                      agent idle <------+ pages for a while
//
// A process that is only counted has no extra thread, and runs as it would without Truce. A process
// with a PagingObstacle is not counted here at all: the daemon accounts for it.

#pragma once

#include <functional>
#include <future>
#include <optional>

#include "vmarb/user/pager/attachment.h"
#include "vmarb/user/pager/process/agent_starter.h"
#include "vmarb/user/pager/process/memory_meter.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

// What the processes of a job share.
struct JobResources {
  const Clock& clock;
  EvictedPageStore& store;
  bool prepage = true;
  std::string policy;
  PinQuota pins;
  Fd userfault_device;
  // Has the daemon enable a userfaultfd, for a pager that lacks the privilege. It takes a moment.
  std::function<void(int userfault)> ask_to_enable;
};

class ManagedProcess final : public PageSource {
 public:
  ManagedProcess(JobResources& job, const AgentAddress& address, Registration::Scope scope,
                 Instant now);

  pid_t pid() const { return view_.pid(); }
  const ProcessView& view() const { return view_; }
  MemoryMeter& memory() { return memory_; }
  PagingObstacle obstacle() const { return obstacle_; }
  bool served() const { return obstacle_ == PagingObstacle::kNone || attachment_; }

  // The agent's thread has connected. `inherited` is the address space, if a fork has made one.
  void Connect(Fd socket, AgentMemory agents_memory, std::unique_ptr<AddressSpace> inherited,
               Instant now);
  // -1 while there is no agent.
  int socket() const { return agent_.fd(); }
  void HearAgent(Instant now);
  // The agent has hung up. Call Disconnect next.
  bool lost_agent() const { return connected_ && !agent_.open(); }
  // Forgets the agent. Returns the address space, if there is one: it may live on for a moment, and
  // must be served until then.
  std::unique_ptr<AddressSpace> Disconnect();

  // These two are null unless it is attached.
  AddressSpace* space() const { return attachment_ ? &attachment_->space() : nullptr; }
  const ObjectSet* objects() const { return attachment_ ? &attachment_->objects() : nullptr; }
  bool may_read() const { return attachment_ && attachment_->evictor().may_read(); }

  // Takes a connection from libtruce, which is about to describe a memory object.
  void ExpectObject(Fd socket, Instant now);
  // Serves faults and moves on whatever is under way. Returns when to call it again at the latest.
  Instant Advance(Allowance& allowance, Instant now);
  // For the housekeeping that needs no hurry.
  void Tick(Instant now);
  // True if it has run since the last call, or will as soon as a fault is served.
  bool TakeActive();
  // True if it has run since the last check, and so may have entered a sandbox or called exec.
  bool obstacles_unchecked() const;

  void Sample(Instant now) override;
  Instant last_ran() const override { return activity_.last_ran(); }
  Frames mapped() const override { return memory_.mapped(); }
  bool CanGive(Instant now) const override;
  void GiveWay(Need need, Instant now) override;

  void Age(Duration penalty, Instant now);
  // Makes its first touches of memory come to the pager, where they can be slowed down.
  void WatchGrowth(Instant now);
  ProcessUsage Usage(Instant now);

 private:
  // True if the process is attached and its agent is idle. Otherwise takes the next step to
  // get there.
  bool Engage(Instant now);
  void ContinueStart(Instant now);
  void Attached(AgentAnswer& answer, Instant now);
  // Enables it, or asks the daemon to. False if neither can work.
  bool Enable(const Fd& userfault) const;
  void FinishAttaching(Instant now);
  void Adopt(std::unique_ptr<AddressSpace> space);
  void OpenObjects(Instant now);
  // Each of these returns when to call it again at the latest.
  Instant AnswerProgram(Instant now);
  Instant RestoreAllPages(Instant now);
  void Release(Instant now);
  // Stops paging the process for good, once it has its pages back.
  void GiveUp(PagingObstacle reason);
  void CheckObstacles(Instant now);

  bool has_objects() const { return attachment_ && !attachment_->objects().empty(); }
  bool restoring() const { return leaving_ || given_up_ || in_debugger_; }

  JobResources& job_;
  const AgentAddress address_;
  const Registration::Scope scope_;
  ProcessView view_;
  Activity activity_;
  MemoryMeter memory_;

  struct Start {
    Instant deadline;
    std::future<StartAttempt> running;
    StartAttempt result;
  };
  std::optional<Start> start_;
  AgentLink agent_;
  bool connected_ = false;
  AgentMemory agents_memory_;
  struct NewUserfaults {
    UserfaultFile userfault;
    UserfaultFile fork_gate;
  };
  std::optional<NewUserfaults> not_yet_enabled_;
  std::optional<Attachment> attachment_;

  // A thread of the program waits for the answer to this.
  std::optional<ProgramRequest> program_request_;
  // Connections from libtruce that have yet to describe their object, each with its deadline.
  std::vector<std::pair<Fd, Instant>> expected_objects_;

  PagingObstacle obstacle_ = PagingObstacle::kNone;
  bool given_up_ = false;
  bool leaving_ = false;
  bool in_debugger_ = false;

  Instant known_since_;  // We have learned nothing about its use of pages since this time.
  Instant last_engaged_;
  Instant rest_until_;
  Instant obstacles_checked_at_;
  Instant next_registration_;

  AddressSpace::Usage evicted_;
  std::string command_;
  Instant next_measurement_;
};

}  // namespace truce
