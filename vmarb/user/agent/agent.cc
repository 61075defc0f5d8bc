#include "vmarb/user/agent/agent.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <linux/futex.h>
#include <poll.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <bit>
#include <climits>
#include <csignal>
#include <ctime>
#include <string_view>

#include "vmarb/user/agent/page_mover.h"

namespace truce::agent {
namespace {

constexpr SignalSet kWakeSet = SetOf(kWakeSignal);

constexpr std::string_view kPagerDied =
    "truce: ending this program: its pager (truce-pager) died while it held some of its memory\n";
constexpr std::string_view kSwapDamaged =
    "truce: ending this program: a page of its memory could not be read back intact from swap\n";

// Prints `reason` and kills this process, which could continue only with corrupt memory.
void EndProcess(std::string_view reason) {
  const long pid = Call(SYS_getpid);
  const Descriptor self(Call(SYS_pidfd_open, pid, 0));
  const Descriptor errors(Call(SYS_pidfd_getfd, self.get(), STDERR_FILENO, 0));
  pollfd room = {errors.get(), POLLOUT};
  timespec timeout = {.tv_sec = 1};
  if (Call(SYS_ppoll, &room, 1, &timeout, nullptr, 0) == 1) {
    Call(SYS_write, errors.get(), reason.data(), reason.size());
  }
  Call(SYS_kill, pid, SIGKILL);
  // The first process of a PID namespace is immune to its own SIGKILL.
  Call(SYS_exit_group, 128 + SIGKILL);
}

class Agent {
 public:
  void Run() {
    Call(SYS_prctl, PR_SET_NAME, kAgentThreadName);
    if (!wake_.valid()) return SetObstacle(PagingObstacle::kNoThread);
    // If this fails, a forked child with evicted pages waits for all of them: see AfterForkInChild.
    if (link_.Connect(state.pager) != 0) return;
    Greet();
    while (AwaitRequest()) HandleMessage();
    if (state.pages_evicted || (state.has_objects && state.attached)) EndForLackOfPager();
  }

 private:
  void Greet() {
    AgentMessage hello = {.kind = AgentMessage::Kind::kHello,
                          .loaded_late = state.loaded_late,
                          .token = state.pager.token,
                          .control = reinterpret_cast<uint64_t>(&state.control),
                          .memory = state.memory};
    // In a forked child this read faults, and the pager supplies the cookie by which it knows the
    // child's address space.
    if (state.attached) {
      hello.cookie = *reinterpret_cast<const volatile uint64_t*>(state.memory.cookie_page().begin);
    }
    link_.Send(hello);
  }

  // False when it is time for the thread to end.
  bool AwaitRequest() {
    while (true) {
      // Not ppoll, which fails once the program has lowered its limit on descriptors to 1.
      const uint64_t link = uint64_t{1} << link_.fd();
      const uint64_t wake = uint64_t{1} << wake_.get();
      uint64_t readable = link | wake;
      if (Call(SYS_pselect6, std::bit_width(readable), &readable, 0, 0, 0, 0) <= 0) continue;
      if ((readable & wake) != 0 && !ReadMailbox()) return false;
      if ((readable & link) != 0) return link_.Receive(request_);
    }
  }

  // Handles a task in the mailbox. False if the agent is asked to exit, and may do so at once.
  bool ReadMailbox() {
    std::array<char, 128> signal;
    Call(SYS_read, wake_.get(), signal.data(), signal.size());
    Mailbox& mailbox = state.mailbox;
    if (!mailbox.full.exchange(false)) return true;
    if (mailbox.credential_call) {
      const auto [a, b, c] = mailbox.credential_call->arguments;
      mailbox.answer.Give(Call(mailbox.credential_call->number, a, b, c) >= 0);
      return true;
    }
    if (mailbox.request.kind == ProgramRequest::Kind::kLeave && !state.attached) return false;
    link_.Send({.kind = AgentMessage::Kind::kProgramRequest, .request = mailbox.request});
    return true;
  }

  void HandleMessage() {
    const PagerMessage& message = request_.message;
    const std::span ranges(message.ranges.data(),
                           message.range_count < kRunPages ? message.range_count : kRunPages);
    switch (message.kind) {
      case PagerMessage::Kind::kAttach:
        return Attach();
      case PagerMessage::Kind::kInherit:
        return Inherit();
      case PagerMessage::Kind::kTake:
        return Take(ranges);
      case PagerMessage::Kind::kReturn:
        return Return(message.first_staged, message.ranges[0]);
      case PagerMessage::Kind::kClear:
        mover_.Clear();
        break;
      case PagerMessage::Kind::kUnshare:
        PageMover::Unshare(ranges);
        break;
      case PagerMessage::Kind::kDiscard:
        PageMover::Discard(ranges);
        break;
      case PagerMessage::Kind::kRelease:
        state.pages_evicted = false;
        mover_.Detach();
        state.attached = false;
        state.connected.Give(true);
        break;
      case PagerMessage::Kind::kAbort:
        return EndProcess(kSwapDamaged);
      case PagerMessage::Kind::kProceed:
        return state.mailbox.answer.Give(message.involves_evicted != 0);
    }
    link_.Send({.kind = AgentMessage::Kind::kReady});
  }

  void Attach() {
    Descriptor pipe = std::move(request_.fds[0]);
    const Descriptor device = std::move(request_.fds[1]);
    state.attached = true;
    state.ever_attached = true;
    mover_.Attach(PageMover::NewUserfault(device), PageMover::NewUserfault(device),
                  std::move(pipe));
    if (!mover_.equipped()) return link_.Send({.kind = AgentMessage::Kind::kAttached});
    link_.Send({.kind = AgentMessage::Kind::kAttached, .equipped = 1}, mover_.userfaults());
  }

  void Inherit() {
    auto& [pipe, userfault, fork_gate] = request_.fds;
    mover_.Attach(std::move(userfault), std::move(fork_gate), std::move(pipe));
    // Without the userfaultfd, the child must wait until the pager has released it.
    if (mover_.equipped()) state.connected.Give(true);
    link_.Send({.kind = AgentMessage::Kind::kAttached, .equipped = mover_.equipped()});
  }

  void Take(std::span<const Range> ranges) {
    // A program thread raises `pauses` and then reads `pages_evicted`; we do the reverse. So either
    // we see its pause, or it sees the flag and asks the pager before it makes its call.
    state.pages_evicted = true;
    if (state.pauses > 0) return link_.Send({.kind = AgentMessage::Kind::kTaken, .postponed = 1});
    AgentMessage taken = {.kind = AgentMessage::Kind::kTaken};
    if (!mover_.Take(ranges, taken.fates)) EndForLackOfPager();
    link_.Send(taken);
  }

  void Return(uint32_t first_staged, Range destination) {
    AgentMessage returned = {.kind = AgentMessage::Kind::kReturned};
    returned.postponed = !mover_.Return(first_staged, destination, returned.fates);
    link_.Send(returned);
  }

  const Descriptor wake_{Call(SYS_signalfd4, -1, &kWakeSet, sizeof(kWakeSet), O_NONBLOCK)};
  PagerLink link_;
  PageMover mover_{state.memory.staging()};
  Request request_;
};

}  // namespace

// Kept in .data, which is a mapping of the library's file and so is never paged.
[[gnu::section(".data")]] constinit AgentState state;

void Answer::Give(bool yes) {
  value_ = yes ? kYes : kNo;
  Call(SYS_futex, &value_, FUTEX_WAKE_PRIVATE, INT_MAX);
}

bool Answer::Await() {
  while (value_ == kNotYet) Call(SYS_futex, &value_, FUTEX_WAIT_PRIVATE, kNotYet, nullptr);
  return value_ == kYes;
}

void SetObstacle(PagingObstacle obstacle) {
  // Never replace kSeccomp: it is the strictest obstacle, and a filter cannot be removed.
  std::atomic_ref current(state.control.obstacle);
  PagingObstacle seen = current;
  while (seen != PagingObstacle::kSeccomp && !current.compare_exchange_weak(seen, obstacle)) {
  }
}

PagingObstacle CurrentObstacle() { return std::atomic_ref(state.control.obstacle); }

int Serve(void* /*unused*/) {
  if (Call(SYS_close_range, 0, UINT_MAX, CLOSE_RANGE_UNSHARE) == 0) Agent().Run();
  state.serving = false;
  state.mailbox.answer.Give(false);
  state.connected.Give(false);
  return 0;
}

void EndForLackOfPager() { EndProcess(kPagerDied); }

}  // namespace truce::agent
