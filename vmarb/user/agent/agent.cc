#include "vmarb/user/agent/agent.h"

#include <linux/close_range.h>
#include <linux/futex.h>
#include <poll.h>
#include <sys/prctl.h>

#include <climits>
#include <csignal>
#include <ctime>
#include <string_view>

#include "vmarb/user/agent/page_mover.h"

namespace truce::agent {
namespace {

constexpr SignalSet kAllSignals = ~SignalSet{0};
constexpr SignalSet kAllButSetxid = ~SetOf(kSetxidSignal);
constexpr SignalSet kLeave = SetOf(kCancelSignal);

// Most commands end sooner than this, and so cost the pager nothing.
constexpr timespec kFirstNap = {.tv_nsec = 10'000'000};

constexpr std::string_view kPagerDied =
    "truce: ending this program: its pager (truce-pager) died while it held some of its memory\n";
constexpr std::string_view kSwapDamaged =
    "truce: ending this program: a page of its memory could not be read back intact from swap\n";

// Better no result than a wrong one.
void EndProcess(std::string_view reason) {
  const long pid = Call(SYS_getpid);
  const Descriptor self(Call(SYS_pidfd_open, pid, 0));
  const Descriptor errors(Call(SYS_pidfd_getfd, self.get(), STDERR_FILENO, 0));
  pollfd room = {errors.get(), POLLOUT};
  timespec patience = {.tv_sec = 1};
  if (Call(SYS_ppoll, &room, 1, &patience, nullptr, 0) == 1) {
    Call(SYS_write, errors.get(), reason.data(), reason.size());
  }
  Call(SYS_kill, pid, SIGKILL);
  // The first process of a PID namespace is immune to its own SIGKILL.
  Call(SYS_exit_group, 128 + SIGKILL);
}

class Agent {
 public:
  explicit Agent(Shared& shared) : shared_(shared) {}

  void Run() {
    Call(SYS_prctl, PR_SET_NAME, kAgentThreadName);
    const long connected = link_.Connect(shared_.pager);
    if (connected == 0) {
      Greet();
      while (AwaitRequest()) Obey();
    }
    // A pager that is merely out of reach sends a forked child its pages unasked.
    if (shared_.pages_away && (connected == 0 || connected == -ECONNREFUSED)) {
      EndProcess(kPagerDied);
    }
    if (shared_.has_objects && shared_.attached) EndProcess(kPagerDied);
  }

 private:
  void Greet() {
    AgentMessage hello = {
        .kind = AgentMessage::Kind::kHello, .token = shared_.pager.token, .memory = shared_.memory};
    // In a forked child this faults, and the pager answers with the name it gave the address space.
    if (shared_.attached) {
      hello.cookie =
          *reinterpret_cast<const volatile uint64_t*>(shared_.memory.cookie_page().begin);
    }
    link_.Send(hello);
  }

  bool AwaitRequest() {
    while (leave_.valid()) {
      std::array<pollfd, 2> watched = {{{link_.fd(), POLLIN}, {leave_.get(), POLLIN}}};
      Call(SYS_ppoll, watched.data(), watched.size(), nullptr, nullptr, 0);
      if (watched[1].revents != 0) {
        leave_ = Descriptor();
        link_.Send({.kind = AgentMessage::Kind::kLeaving});
      }
      if (watched[0].revents != 0) break;
    }
    return link_.Receive(request_);
  }

  void Obey() {
    const PagerMessage& message = request_.message;
    const std::span ranges(message.ranges.data(),
                           message.range_count < kRunPages ? message.range_count : kRunPages);
    auto& [pipe, userfault_or_device] = request_.fds;
    switch (message.kind) {
      case PagerMessage::Kind::kAttach:
        shared_.attached = true;
        mover_.Attach(PageMover::NewUserfault(userfault_or_device), std::move(pipe));
        userfault_or_device = Descriptor();
        return link_.Send({.kind = AgentMessage::Kind::kAttached, .equipped = mover_.equipped()},
                          mover_.userfault());
      case PagerMessage::Kind::kInherit:
        mover_.Attach(std::move(userfault_or_device), std::move(pipe));
        shared_.secured.Set(1);
        return link_.Send({.kind = AgentMessage::Kind::kAttached, .equipped = mover_.equipped()});
      case PagerMessage::Kind::kTake:
        Take(ranges);
        break;
      case PagerMessage::Kind::kUnshare:
        PageMover::Unshare(ranges);
        break;
      case PagerMessage::Kind::kDiscard:
        PageMover::Discard(ranges);
        break;
      case PagerMessage::Kind::kRelease:
        shared_.pages_away = false;
        mover_.Detach();
        shared_.attached = false;
        shared_.secured.Set(1);
        break;
      case PagerMessage::Kind::kAbort:
        EndProcess(kSwapDamaged);
    }
    link_.Send({.kind = AgentMessage::Kind::kReady});
  }

  void Take(std::span<const Range> ranges) {
    // The pager serves no faults until it has the answer, so no signal handler may run.
    BlockSignals(kAllSignals);
    shared_.pages_away = true;
    AgentMessage taken = {.kind = AgentMessage::Kind::kTaken};
    if (!mover_.Take(ranges, taken.fates)) EndProcess(kPagerDied);
    link_.Send(taken);
    mover_.Clear();
    BlockSignals(kAllButSetxid);
  }

  Shared& shared_;
  Descriptor leave_{Call(SYS_signalfd4, -1, &kLeave, sizeof(kLeave), 0)};
  PagerLink link_;
  PageMover mover_{shared_.memory.staging()};
  Request request_;
};

// False if the thread was asked to leave meanwhile.
bool Nap() {
  return Call(SYS_rt_sigtimedwait, &kLeave, nullptr, &kFirstNap, sizeof(kLeave)) != kCancelSignal;
}

}  // namespace

void Latch::Set(int value) {
  value_ = value;
  Call(SYS_futex, &value_, FUTEX_WAKE_PRIVATE, INT_MAX);
}

int Latch::Await() {
  while (value_ == 0) Call(SYS_futex, &value_, FUTEX_WAIT_PRIVATE, 0, nullptr);
  return value_;
}

void Serve(Shared& shared) {
  BlockSignals(kAllButSetxid);
  const bool has_own_table = Call(SYS_close_range, 0, UINT_MAX, CLOSE_RANGE_UNSHARE) == 0;
  shared.thread_id.Set(static_cast<int>(Call(SYS_gettid)));
  if (has_own_table && (shared.attached || Nap())) Agent(shared).Run();
  shared.secured.Set(1);
}

}  // namespace truce::agent
