#include "vmarb/user/pager/managed_process.h"

#include "base/check.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// A process below the first size is not asked for pages, and one below the second is not probed.
constexpr Frames kSmallestGiver = ToFrames(KiB(512));
constexpr Frames kSmallestToAge = ToFrames(MiB(4));
// An agent that is silent for this long is assumed to be stopped, along with its process.
constexpr Duration kUnresponsive = 250ms;
constexpr Duration kEnableTimeout = 5s;
// How often to poll for steps whose completion no descriptor reports.
constexpr Duration kPollPeriod = 1ms;
// How long a process that had nothing to give is left alone.
constexpr Duration kRestIfRunning = 20ms;
constexpr Duration kRestIfAsleep = 5s;
constexpr Duration kCalmBeforeRelease = 5s;
constexpr Duration kObstaclePeriod = 1s;
constexpr Duration kMeasurePeriod = 50ms;
constexpr Duration kLongestMeasurePeriod = 1s;
constexpr Duration kStoppedByDebugger = 200ms;

}  // namespace

ManagedProcess::ManagedProcess(JobResources& job, const AgentAddress& address,
                               Registration::Scope scope, Instant now)
    : job_(job),
      address_(address),
      scope_(scope),
      view_(address.pid),
      activity_(view_, now),
      memory_(view_, job.clock),
      known_since_(now),
      last_engaged_(now),
      obstacles_checked_at_(now) {
  Sample(now);
}

void ManagedProcess::Connect(Fd socket, AgentMemory agents_memory,
                             std::unique_ptr<AddressSpace> inherited, Instant now) {
  TRUCE_CHECK(!connected_ && !attachment_);
  connected_ = true;
  agent_ = AgentLink(std::move(socket));
  agents_memory_ = agents_memory;
  rest_until_ = {};
  if (!given_up_) obstacle_ = PagingObstacle::kNone;
  const std::optional<pid_t> thread = view_.FindThread(kAgentThreadName);
  activity_.SetAgentThread(thread);
  // The program may have sent the agent's thread away again by now.
  if (!view_.OpenAddressSpace(thread.value_or(pid())) &&
      !view_.OpenAddressSpace(view_.LiveThread())) {
    GiveUp(PagingObstacle::kNoPermission);
  }
  if (inherited == nullptr) {
    agent_.Release(now);
    return;
  }
  Adopt(std::move(inherited));
  if (!agent_.Inherit(space()->userfault().fd(), space()->fork_gate().userfault().fd(), now)) {
    GiveUp(PagingObstacle::kNoUserfaultfd);
  }
}

std::unique_ptr<AddressSpace> ManagedProcess::Disconnect() {
  std::unique_ptr<AddressSpace> space = attachment_ ? std::move(*attachment_).Dissolve() : nullptr;
  attachment_.reset();
  not_yet_enabled_.reset();
  program_request_.reset();
  agent_.Close();
  activity_.SetAgentThread(std::nullopt);
  connected_ = leaving_ = in_debugger_ = false;
  return space;
}

void ManagedProcess::HearAgent(Instant now) {
  if (attachment_) attachment_->evictor().LookForUnpinnedReads();
  std::optional<AgentAnswer> answer = agent_.Receive();
  if (!answer) return;
  if (answer->kind == AgentMessage::Kind::kProgramRequest) {
    leaving_ |= answer->request.kind == ProgramRequest::Kind::kLeave;
    if (!leaving_) program_request_ = answer->request;
  } else if (answer->kind == AgentMessage::Kind::kAttached) {
    Attached(*answer, now);
  } else if (attachment_) {
    attachment_->evictor().Hear(*answer, now);
    Sample(now);
  }
}

void ManagedProcess::ExpectObject(Fd socket, Instant now) {
  if (expected_objects_.size() >= ObjectSet::kMostObjects) return;
  expected_objects_.emplace_back(std::move(socket), now + kEnableTimeout);
}

Instant ManagedProcess::Advance(Allowance& allowance, Instant now) {
  if (start_) ContinueStart(now);
  if (not_yet_enabled_) FinishAttaching(now);
  if (not_yet_enabled_) return now + kPollPeriod;
  if (!expected_objects_.empty()) OpenObjects(now);
  Instant next = start_ || !expected_objects_.empty() ? now + kPollPeriod : kNever;
  if (attachment_) {
    next = std::min(next, attachment_->Serve(allowance, now));
    if (space()->bypassed_libc()) GiveUp(PagingObstacle::kCallsBypassLibc);
    if (attachment_->evictor().found_unpinned_io()) GiveUp(PagingObstacle::kDirectNetworkIo);
  }
  if (program_request_) next = std::min(next, AnswerProgram(now));
  return restoring() ? std::min(next, RestoreAllPages(now)) : next;
}

Instant ManagedProcess::AnswerProgram(Instant now) {
  using Kind = ProgramRequest::Kind;
  bool involves_evicted = false;
  if (attachment_) {
    if (attachment_->has_pages_in_transit() || !may_read()) return kNever;
    if (!space()->Settle()) return now + kPollPeriod;
    const Kind kind = program_request_->kind;
    if (kind == Kind::kBeforeRemap || kind == Kind::kAfterRemap) {
      involves_evicted = space()->AnnounceRemap(program_request_->range);
    } else if (kind == Kind::kAfterFork) {
      space()->AnnounceFork(false);
      space()->fork_gate().DropFailedChild();
    } else {
      involves_evicted = attachment_->NextToRestore().has_value();
      if (involves_evicted && (kind == Kind::kRestoreAll || !attachment_->HasOneThread())) {
        return attachment_->Restore() ? now : now + kPollPeriod;
      }
      space()->AnnounceFork(involves_evicted);
    }
  }
  if (!agent_.Proceed(involves_evicted)) return now + kPollPeriod;
  program_request_.reset();
  return kNever;
}

Instant ManagedProcess::RestoreAllPages(Instant now) {
  if (attachment_) {
    if (attachment_->has_pages_in_transit()) return kNever;
    if (attachment_->Restore()) return now;
    if (has_objects()) return kNever;
    if (!space()->whole()) return now + kPollPeriod;
    // A debugger has stopped the agent too, so it cannot close its userfaultfd. Unregister instead.
    if (in_debugger_) attachment_->registration().UnregisterMappings();
    if (!in_debugger_ && agent_.idle()) Release(now);
  } else if ((leaving_ || given_up_) && agent_.idle()) {
    agent_.Close();
  }
  return kNever;
}

void ManagedProcess::Sample(Instant now) {
  // While a process is attached, paging changes its size even if it sleeps.
  if (activity_.Look(now) || attachment_) memory_.Sample();
}

bool ManagedProcess::TakeActive() {
  return activity_.TakeRan() || (attachment_ && space()->waiting_since() != kNever);
}

void ManagedProcess::Tick(Instant now) {
  if (obstacle_ == PagingObstacle::kNone) memory_.MeasureSharing(now);
  if (now - obstacles_checked_at_ >= kObstaclePeriod) CheckObstacles(now);
  if (!attachment_) return;
  // A debugger cannot read pages that are evicted.
  in_debugger_ = now - last_ran() >= kStoppedByDebugger && view_.StateOf(pid()) == 't';
  if (now - last_engaged_ >= kUnresponsive) agent_.Rest();
  if (job_.store.swap_error() != 0) space()->ForgetCleanCopies();
  if (now - last_engaged_ >= kCalmBeforeRelease && agent_.idle() && space()->whole() &&
      !has_objects()) {
    Release(now);
  }
}

bool ManagedProcess::obstacles_unchecked() const {
  return !connected_ && !start_ && !given_up_ && last_ran() >= obstacles_checked_at_;
}

void ManagedProcess::CheckObstacles(Instant now) {
  // Other obstacles change only when the process runs, but a tracer can detach at any time.
  const bool traced = obstacle_ == PagingObstacle::kTraced && !connected_ && !start_ && !given_up_;
  if (!obstacles_unchecked() && !traced) return;
  obstacles_checked_at_ = now;
  obstacle_ = FindObstacle(address_);
}

bool ManagedProcess::CanGive(Instant now) const {
  const bool answers =
      connected_ ? agent_.idle() || (agent_.open() && now - agent_.asked_at() < kUnresponsive)
                 : !start_ || now < start_->deadline;
  const bool resting =
      now < rest_until_ && (last_ran() <= last_engaged_ || now < last_engaged_ + kRestIfRunning);
  return obstacle_ == PagingObstacle::kNone && answers && !resting && !restoring() &&
         (has_objects() ||
          (mapped() >= kSmallestGiver && scope_ == Registration::Scope::kAllAnonymous));
}

void ManagedProcess::GiveWay(Need need, Instant now) {
  if (Engage(now) && !attachment_->GiveWay(need, now)) rest_until_ = now + kRestIfAsleep;
}

void ManagedProcess::Age(Duration penalty, Instant now) {
  // Probe only a running process. A sleeping one's CPU time already shows that its pages are idle.
  const bool due =
      now - last_ran() < kAsleep && (attachment_ || After(known_since_, penalty / 4) < last_ran());
  if (due && mapped() >= kSmallestToAge && CanGive(now) && Engage(now)) {
    attachment_->Age(penalty, now);
  }
}

void ManagedProcess::WatchGrowth(Instant now) {
  if (mapped() < kSmallestToAge || now < next_registration_ || !CanGive(now)) return;
  const Duration cpu_before = CpuTimeOfThisThread();
  if (Engage(now) || attachment_) attachment_->registration().RegisterMappings();
  // Registration is slow with thousands of mappings, so pause for five times its CPU time.
  next_registration_ = now + (CpuTimeOfThisThread() - cpu_before) * 5;
}

ProcessUsage ManagedProcess::Usage(Instant now) {
  if (now >= next_measurement_) {
    evicted_ = attachment_ ? space()->MeasureUsage() : AddressSpace::Usage();
    command_ = view_.Command();
    next_measurement_ =
        now + std::clamp((job_.clock.Now() - now) * 100, kMeasurePeriod, kLongestMeasurePeriod);
  }
  ProcessUsage usage = {.pid = pid(),
                        .resident = (memory_.charged() + evicted_.held).count(),
                        .swapped = evicted_.swapped.count()};
  command_.copy(usage.command.data(), usage.command.size() - 1);
  return usage;
}

bool ManagedProcess::Engage(Instant now) {
  last_engaged_ = now;
  if (start_) return false;
  if (!connected_) {
    activity_.BeginWakeUp(now);
    start_ = {.deadline = now + kUnresponsive, .running = StartAgent(address_)};
    return false;
  }
  if (!agent_.idle() || not_yet_enabled_ || program_request_) return false;
  if (attachment_) return true;
  if (!agent_.Attach(job_.userfault_device.get(), now)) {
    rest_until_ = now + kRestIfAsleep;
  }
  return false;
}

void ManagedProcess::ContinueStart(Instant now) {
  if (start_->running.valid()) {
    if (start_->running.wait_for(0s) != std::future_status::ready) {
      if (now >= start_->deadline) activity_.EndWakeUp(false);
      return;
    }
    start_->result = start_->running.get();
  }
  const StartAttempt result = start_->result;
  if (result.called && !connected_ && now < start_->deadline) return;
  start_.reset();
  activity_.EndWakeUp(result.woke_sleeper);
  if (connected_) return;
  rest_until_ = now + kRestIfAsleep;
  obstacle_ = result.obstacle;
  obstacles_checked_at_ = now;
  // Only an attempt to start shows these, and CheckObstacles would clear them. Make them permanent.
  if (obstacle_ == PagingObstacle::kNoPermission || obstacle_ == PagingObstacle::kNoThread) {
    GiveUp(obstacle_);
  }
}

void ManagedProcess::Attached(AgentAnswer& answer, Instant now) {
  if (attachment_) {
    if (!answer.equipped || !attachment_->evictor().Prepare())
      GiveUp(PagingObstacle::kNoUserfaultfd);
  } else if (answer.equipped && Enable(answer.userfault) && Enable(answer.fork_gate)) {
    not_yet_enabled_ = {UserfaultFile(std::move(answer.userfault)),
                        UserfaultFile(std::move(answer.fork_gate))};
  } else {
    GiveUp(PagingObstacle::kNoUserfaultfd);
    Release(now);
  }
}

bool ManagedProcess::Enable(const Fd& userfault) const {
  if (EnableUserfault(userfault.get())) return true;
  if (errno != EPERM) return false;
  job_.ask_to_enable(userfault.get());
  return true;
}

void ManagedProcess::FinishAttaching(Instant now) {
  auto& [userfault, fork_gate] = *not_yet_enabled_;
  if (userfault.enabled() && fork_gate.enabled()) {
    Adopt(std::make_unique<AddressSpace>(job_.store, std::move(userfault), std::move(fork_gate),
                                         agents_memory_, job_.prepage, job_.clock));
    not_yet_enabled_.reset();
    if (!attachment_->evictor().Prepare()) GiveUp(PagingObstacle::kNoUserfaultfd);
  } else if (now - agent_.asked_at() >= kEnableTimeout) {
    not_yet_enabled_.reset();
    Release(now);
  }
}

void ManagedProcess::Adopt(std::unique_ptr<AddressSpace> space) {
  attachment_.emplace(Attachment::Parts{job_.clock, job_.store, view_, activity_, agent_, job_.pins,
                                        job_.policy, scope_},
                      std::move(space), known_since_);
}

void ManagedProcess::OpenObjects(Instant now) {
  const bool refuse = given_up_ || leaving_ || !connected_;
  const bool ready = !refuse && Engage(now) && space()->Settle();
  std::erase_if(expected_objects_, [&](auto& expected) {
    auto& [socket, deadline] = expected;
    ObjectSetup setup;
    const Packet::State state =
        ready ? ReceiveMessage(socket.get(), setup).state : Packet::State::kNoneYet;
    if (state == Packet::State::kNoneYet && !refuse && now < deadline) return false;
    if (state == Packet::State::kReceived) {
      attachment_->OpenObject(std::move(socket), setup);
    } else {
      ObjectLink::Refuse(socket, state == Packet::State::kClosed ? EPROTO : ENOTSUP);
    }
    return true;
  });
}

void ManagedProcess::Release(Instant now) {
  TRUCE_CHECK(!attachment_ || space()->whole());
  // If the message cannot be sent, the agent keeps its userfaultfd, so we must go on serving it.
  if (!agent_.Release(now)) return;
  attachment_.reset();
  known_since_ = now;
}

void ManagedProcess::GiveUp(PagingObstacle reason) {
  given_up_ = true;
  obstacle_ = reason;
}

}  // namespace truce
