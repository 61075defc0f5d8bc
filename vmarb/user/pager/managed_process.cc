#include "vmarb/user/pager/managed_process.h"

#include "base/clock.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// Smaller processes are not worth asking, and smaller than the second not worth probing.
constexpr Frames kSmallestGiver = ToFrames(KiB(512));
constexpr Frames kSmallestToAge = ToFrames(MiB(4));
// An agent that is silent for this long has been stopped with its process.
constexpr Duration kUnresponsive = 250ms;
constexpr Duration kEnablePatience = 5s;
// How long a process that had nothing to give is left alone.
constexpr Duration kRestIfRunning = 20ms;
constexpr Duration kRestIfAsleep = 5s;
constexpr Duration kCalmBeforeRelease = 5s;
constexpr Duration kMeasurePeriod = 50ms;
constexpr Duration kLongestMeasurePeriod = 1s;
constexpr Duration kStoppedByDebugger = 200ms;

}  // namespace

ManagedProcess::ManagedProcess(JobResources& home, pid_t pid, Fd socket, AgentMemory agents_memory,
                               std::unique_ptr<AddressSpace> inherited, Instant now)
    : home_(home),
      view_(pid),
      activity_(view_, now),
      agent_(std::move(socket)),
      agents_memory_(agents_memory),
      known_since_(now),
      last_engaged_(now) {
  unpageable_ = !view_.OpenAddressSpace();
  Sample(now);
  if (inherited == nullptr) {
    agent_.Release(now);
    return;
  }
  Adopt(std::move(inherited));
  unpageable_ |= !agent_.Attach(PagerMessage::Kind::kInherit, space()->userfault().fd(), now);
}

std::unique_ptr<AddressSpace> ManagedProcess::Dissolve() {
  return attachment_ ? std::move(*attachment_).Dissolve() : nullptr;
}

void ManagedProcess::HearAgent(Instant now) {
  std::optional<AgentAnswer> answer = agent_.Receive();
  if (!answer) return;
  if (answer->kind == AgentMessage::Kind::kLeaving) {
    leaving_ = true;
  } else if (answer->kind == AgentMessage::Kind::kAttached) {
    Attached(*answer, now);
  } else if (attachment_) {
    attachment_->Hear(*answer, now);
    Sample(now);
  }
}

void ManagedProcess::ExpectObject(Fd socket, Instant now) {
  if (expected_objects_.size() >= ObjectSet::kMostObjects) return;
  expected_objects_.emplace_back(std::move(socket), now + kEnablePatience);
}

Instant ManagedProcess::Advance(Allowance& allowance, Instant now) {
  if (not_yet_enabled_) FinishAttaching(now);
  if (not_yet_enabled_) return now + 1ms;
  if (!expected_objects_.empty()) OpenObjects(now);
  Instant next = expected_objects_.empty() ? kNever : now + 1ms;
  if (attachment_) next = std::min(next, attachment_->Serve(allowance, now));
  if (!restoring() || !attachment_ || attachment_->has_pages_in_transit()) {
    if (leaving_ && !attachment_ && agent_.idle()) agent_.Close();
    return next;
  }

  if (attachment_->Restore()) return now;
  if (has_objects()) return next;
  if (!space()->whole()) return now + 1ms;
  if (agent_.idle() && !in_debugger_) Release(now);
  return kNever;
}

bool ManagedProcess::Sample(Instant now) {
  const bool ran = activity_.Look(now);
  // A process that sleeps can still be given pages, or lose them.
  if (!ran && !attachment_) return false;
  const Frames before = std::exchange(mapped_, view_.AnonymousResident());
  gained_ += std::max(mapped_ - before, Frames(0));
  return ran;
}

void ManagedProcess::Tick(Instant now) {
  if (!attachment_) return;
  // A debugger cannot read pages that are away.
  in_debugger_ = now - last_ran() >= kStoppedByDebugger && view_.State() == 't';
  if (now - last_engaged_ >= kUnresponsive) agent_.Rest();
  if (home_.store.swap_error() != 0) space()->ForgetCleanCopies();
  if (now - last_engaged_ >= kCalmBeforeRelease && agent_.idle() && space()->whole() &&
      !has_objects()) {
    Release(now);
  }
}

bool ManagedProcess::CanGive(Instant now) const {
  const bool answers = agent_.idle() || now - agent_.asked_at() < kUnresponsive;
  const bool resting =
      now < rest_until_ && (last_ran() <= last_engaged_ || now < last_engaged_ + kRestIfRunning);
  return agent_.open() && answers && !resting && !restoring() &&
         (mapped_ >= kSmallestGiver || has_objects());
}

void ManagedProcess::GiveWay(Need need, Instant now) {
  if (Engage(now) && !attachment_->GiveWay(need, now)) rest_until_ = now + kRestIfAsleep;
}

void ManagedProcess::Age(Duration penalty, Instant now) {
  // While it sleeps, its CPU time tells all there is to know.
  const bool due =
      now - last_ran() < kAsleep && (attachment_ || After(known_since_, penalty / 4) < last_ran());
  if (due && mapped_ >= kSmallestToAge && CanGive(now) && Engage(now)) {
    attachment_->Age(penalty, now);
  }
}

Frames ManagedProcess::TakeGrowth() {
  return gained_ < Frames(kRunPages) ? Frames(0) : std::exchange(gained_, {});
}

void ManagedProcess::WatchGrowth(Instant now) {
  if (mapped_ < kSmallestToAge || now < next_registration_ || !CanGive(now)) return;
  if (Engage(now) || attachment_) attachment_->RegisterMappings();
  // With thousands of mappings it takes a while.
  next_registration_ = now + (SystemClock().Now() - now) * 5;
}

ProcessUsage ManagedProcess::Usage(Instant now) {
  if (now >= next_measurement_) {
    evicted_ = attachment_ ? space()->MeasureUsage() : AddressSpace::Usage();
    command_ = view_.Command();
    next_measurement_ =
        now + std::clamp((SystemClock().Now() - now) * 100, kMeasurePeriod, kLongestMeasurePeriod);
  }
  ProcessUsage usage = {.pid = pid(),
                        .resident = (mapped_ + evicted_.held).count(),
                        .swapped = evicted_.swapped.count()};
  command_.copy(usage.command.data(), usage.command.size() - 1);
  return usage;
}

bool ManagedProcess::Engage(Instant now) {
  last_engaged_ = now;
  if (!agent_.idle() || not_yet_enabled_) return false;
  if (attachment_) return true;
  activity_.DiscountAgent(now);
  if (!agent_.Attach(PagerMessage::Kind::kAttach, home_.userfault_device.get(), now)) {
    rest_until_ = now + kRestIfAsleep;
  }
  return false;
}

void ManagedProcess::Attached(AgentAnswer& answer, Instant now) {
  if (attachment_) {
    activity_.DiscountAgent(now);
    unpageable_ |= !answer.equipped || !attachment_->Prepare();
  } else if (answer.equipped && (EnableUserfault(answer.userfault.get()) || errno == EPERM)) {
    not_yet_enabled_.emplace(std::move(answer.userfault));
    if (!not_yet_enabled_->enabled()) home_.ask_to_enable(not_yet_enabled_->fd());
  } else {
    unpageable_ = true;
    Release(now);
  }
}

void ManagedProcess::FinishAttaching(Instant now) {
  if (not_yet_enabled_->enabled()) {
    Adopt(std::make_unique<AddressSpace>(home_.store, *std::exchange(not_yet_enabled_, {}),
                                         agents_memory_, home_.prepage));
    unpageable_ |= !attachment_->Prepare();
  } else if (now - agent_.asked_at() >= kEnablePatience) {
    not_yet_enabled_.reset();
    Release(now);
  }
}

void ManagedProcess::Adopt(std::unique_ptr<AddressSpace> space) {
  attachment_.emplace(
      Attachment::Parts{home_.store, view_, activity_, agent_, home_.pins, home_.policy},
      std::move(space), known_since_);
}

void ManagedProcess::OpenObjects(Instant now) {
  const bool refuse = unpageable_ || leaving_;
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
  // If the agent cannot be told, it holds on to the userfaultfd, which then has to be served.
  if (!agent_.Release(now)) return;
  attachment_.reset();
  known_since_ = now;
}

}  // namespace truce
