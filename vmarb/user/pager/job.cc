#include "vmarb/user/pager/job.h"

#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>

#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// How often the processes are counted. They grow without asking, by up to a few MiB a millisecond.
constexpr Duration kTickWhileGrowing = 4ms;
constexpr Duration kTickWhileRunning = 20ms;
constexpr Duration kTickWhileAmple = 100ms;
constexpr Duration kTickWhileAsleep = 250ms;
constexpr Duration kTickWhileAsleepAndShort = 50ms;
// Only for runs too brief to set off the alarm.
constexpr Duration kTickWhileDormant = 30s;
constexpr Duration kTickWhileDormantAndShort = 1s;
// A child can outlive its parent before it has called in.
constexpr Duration kLinger = 1s;

// A restrained job still gets this much, so that a few faults are never kept waiting.
constexpr int64_t kRestrainedPages = kRunPages;
constexpr Duration kRestrainedPeriod = 100ms;
constexpr int64_t kLargestDebt = 10 * kRestrainedPages;
constexpr int64_t kUnlimited = int64_t{1} << 60;

// An event holds everything up until its thread runs again, which is usually within microseconds.
constexpr int kQuickRetries = 100;
constexpr Duration kSlowRetry = 100us;

// A job may pin this part of the budget, or of its limit.
constexpr int kPinnedShare = 8;

constexpr Frames kLargestLimitSlack = ToFrames(MiB(16));

Frames LimitSlack(Frames limit) { return std::min(limit / 16, kLargestLimitSlack); }

}  // namespace

Job::Job(const PagerSetup& setup, Fd daemon, Fd listener, Fd swap)
    : setup_(setup),
      self_(getpid()),
      daemon_(std::move(daemon)),
      acceptor_(std::move(listener), std::string(setup.token.begin(), setup.token.end())),
      store_(std::move(swap)),
      home_{.store = store_,
            .prepage = setup.prepage,
            .policy = setup.policy.data(),
            .ask_to_enable = [this](int userfault) { daemon_.AskToEnable(userfault); }} {
  WatchForExit(setup.first_process);
}

void Job::Run() {
  last_company_ = SystemClock().Now();
  while (true) {
    const Instant now = SystemClock().Now();
    const Instant deadline = Advance(now);
    const bool alone = living_.empty() && processes_.empty() && unclaimed_.entries().empty();
    if (alone && now - last_company_ >= kLinger) return;
    Await(alone ? std::min(deadline, last_company_ + kLinger) : deadline);
    if (!alone) last_company_ = SystemClock().Now();
  }
}

Instant Job::Advance(Instant now) {
  Instant next = Throttle(now);
  const int64_t allowed = allowance_.pages;
  next = std::min({next, AdvanceProcesses(now), unclaimed_.Advance(now)});
  pages_supplied_since_report_ += allowed - allowance_.pages;
  supplied_since_tick_ += Frames(allowed - allowance_.pages);

  const bool ticking = now >= next_tick_;
  if (ticking) next_tick_ = Tick(now);
  next = std::min({next, next_tick_, reclaimer_.Advance(resident_, now)});

  const bool order_done = has_daemons_order_ && !reclaimer_.busy();
  if (order_done) {
    has_daemons_order_ = false;
    ++orders_done_;
    given_ = reclaimer_.given();
  }
  if (ticking || order_done || pages_supplied_since_report_ >= kRunPages ||
      store_.freed() - freed_at_report_ >= Frames(kRunPages)) {
    Report(now);
  }
  return KeepLimit(now) ? now : next;
}

Instant Job::AdvanceProcesses(Instant now) {
  const DaemonMessage& terms = daemon_.terms();
  const bool aging = terms.short_of_memory && Duration(terms.penalty) != kForever &&
                     !reclaimer_.busy() && store_.swap_error() == 0;
  if (Restrained()) ServeLongestWaiter(now);
  Instant next = kNever;
  for (auto process = processes_.begin(); process != processes_.end();) {
    if (process->ended()) {
      unclaimed_.Add(process->Dissolve(), now);
      process = processes_.erase(process);
      next_tick_ = now;
      continue;
    }
    next = std::min(next, process->Advance(allowance_, now));
    if (aging) process->Age(Duration(terms.penalty), now);
    if (process->space() != nullptr) unclaimed_.AddChildrenOf(*process->space(), now);
    if (process->ended()) next = now;
    ++process;
  }
  return next;
}

void Job::ServeLongestWaiter(Instant now) {
  const auto waiting_since = [](const ManagedProcess& process) {
    return process.ended() || process.space() == nullptr ? kNever
                                                         : process.space()->waiting_since();
  };
  const auto first = std::ranges::min_element(processes_, {}, waiting_since);
  if (first != processes_.end() && waiting_since(*first) != kNever) first->Advance(allowance_, now);
}

Instant Job::Tick(Instant now) {
  const bool near_limit = setup_.limit && resident_ > *setup_.limit / 2;
  bool growing = false;
  Frames unpaid;
  for (ManagedProcess& process : processes_) {
    if (process.Sample(now)) last_activity_ = now;
    const Frames growth = process.TakeGrowth();
    const bool grew = growth > Frames(0);
    unpaid += growth;
    if (grew && (near_limit || daemon_.terms().overdrawn)) process.WatchGrowth(now);
    growing |= grew;
    process.Tick(now);
  }
  // What came without a fault, as in a new mapping, is paid for by the next faults.
  unpaid -= std::exchange(supplied_since_tick_, {});
  if (Restrained() && unpaid > Frames(0)) {
    allowance_.pages = std::max(allowance_.pages - unpaid.count(), -kLargestDebt);
  }
  if (last_activity_ == now) alarm_.Clear();
  const bool awake = now - last_activity_ < kAsleep;
  if (awake && daemon_.terms().ample && !setup_.limit) return now + kTickWhileAmple;
  if (growing || (Restrained() && now == last_activity_)) return now + kTickWhileGrowing;
  if (awake) return now + kTickWhileRunning;
  store_.reader().Rest();
  const bool is_short = daemon_.terms().short_of_memory;
  if (Dormant()) return now + (is_short ? kTickWhileDormantAndShort : kTickWhileDormant);
  return now + (is_short ? kTickWhileAsleepAndShort : kTickWhileAsleep);
}

bool Job::Dormant() {
  std::vector<pid_t> sleepers;
  for (const ManagedProcess& process : processes_) {
    // A debugger may stop it, which sets off no alarm.
    if (process.space() != nullptr) return false;
    sleepers.push_back(process.pid());
  }
  return !reclaimer_.busy() && alarm_.Watch(sleepers);
}

void Job::Rouse(Instant now) {
  if (alarm_.Clear()) next_tick_ = now;
}

Instant Job::Throttle(Instant now) {
  allowance_.page_ins = !daemon_.terms().held_back;
  if (!Restrained()) {
    allowance_.pages = kUnlimited;
    return kNever;
  }
  if (allowance_.pages > kRestrainedPages) allowance_.pages = 0;
  if (now - allowance_renewed_ >= kRestrainedPeriod) {
    allowance_.pages = std::min<int64_t>(allowance_.pages, 0) + kRestrainedPages;
    allowance_renewed_ = now;
  }
  return allowance_renewed_ + kRestrainedPeriod;
}

void Job::Await(Instant deadline) {
  std::vector<pollfd> watched;
  std::vector<std::function<void(Instant)>> handlers;
  const auto watch = [&](int fd, std::function<void(Instant)> handler) {
    watched.push_back({fd, POLLIN});
    handlers.push_back(std::move(handler));
  };
  bool must_retry = false;
  const auto watch_space = [&](AddressSpace& space) {
    watch(space.userfault().fd(), [&space](Instant) { space.ReadMessages(); });
    must_retry |= space.must_retry();
  };

  // Spaces and objects come first: the handlers after them may dissolve or adopt one.
  for (const UnclaimedAddressSpaces::Entry& entry : unclaimed_.entries()) watch_space(*entry.space);
  for (ManagedProcess& process : processes_) {
    if (process.may_read()) watch_space(*process.space());
    if (process.objects() == nullptr) continue;
    process.objects()->ForEach([&](MemoryObject& object) {
      watch(object.fd(), [&object](Instant now) { object.HearLibrary(now); });
    });
  }
  for (ManagedProcess& process : processes_) {
    watch(process.socket(), [&process](Instant now) { process.HearAgent(now); });
  }
  for (const int fd : acceptor_.fds()) watch(fd, [this](Instant now) { AdmitAgents(now); });
  for (const auto& [pid, pidfd] : living_) {
    watch(pidfd.get(), [this, id = pid](Instant) { living_.erase(id); });
  }
  watch(store_.event_fd(), [this](Instant now) { store_.CollectWrites(now); });
  watch(daemon_.fd(), [this](Instant now) {
    HearDaemon();
    Rouse(now);
  });
  watch(alarm_.fd(), [this](Instant now) { Rouse(now); });

  Duration timeout = std::max(deadline - SystemClock().Now(), Duration(0));
  retries_ = must_retry ? retries_ + 1 : 0;
  if (must_retry) timeout = std::min(timeout, retries_ > kQuickRetries ? kSlowRetry : 0ns);
  const timespec limit = {timeout / 1s, (timeout % 1s).count()};
  if (ppoll(watched.data(), watched.size(), &limit, nullptr) <= 0) {
    if (must_retry) sched_yield();
    return;
  }
  const Instant now = SystemClock().Now();
  for (size_t i = 0; i < watched.size(); ++i) {
    if (watched[i].revents != 0) handlers[i](now);
  }
}

void Job::HearDaemon() {
  const bool is_order = daemon_.Receive(home_.userfault_device);
  if (const Frames budget(daemon_.terms().budget); budget > Frames(0)) {
    home_.pins.limit = std::min(budget, setup_.limit.value_or(budget)) / kPinnedShare;
  }
  if (!is_order) return;
  const DaemonMessage& order = daemon_.terms();
  reclaimer_.Order(Frames(order.frames), Instant(Duration(order.used_before)));
  has_daemons_order_ = true;
}

void Job::AdmitAgents(Instant now) {
  for (Arrival& arrival : acceptor_.Admit()) {
    if (arrival.hello.kind == AgentMessage::Kind::kObjectHello) {
      // The newest: the program that had this pid before an exec may still be on the list.
      const auto owner = std::ranges::find(processes_.rbegin(), processes_.rend(), arrival.pid,
                                           &ManagedProcess::pid);
      if (owner != processes_.rend()) owner->ExpectObject(std::move(arrival.socket), now);
      continue;
    }
    processes_.emplace_back(home_, arrival.pid, std::move(arrival.socket), arrival.hello.memory,
                            unclaimed_.Claim(arrival.hello.cookie), now);
    WatchForExit(arrival.pid);
    next_tick_ = std::min(next_tick_, now + kTickWhileGrowing);
  }
}

void Job::WatchForExit(pid_t pid) {
  Fd pidfd(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
  if (pidfd.valid()) living_.try_emplace(pid, std::move(pidfd));
}

bool Job::KeepLimit(Instant now) {
  if (!setup_.limit || reclaimer_.busy() || has_daemons_order_) return false;
  const Frames slack = LimitSlack(*setup_.limit);
  if (resident_ <= *setup_.limit - slack || !reclaimer_.OldestAccess(now)) return false;
  reclaimer_.Order(slack, kNever);
  return true;
}

void Job::Report(Instant now) {
  JobReport report;
  JobUsage& usage = report.usage;
  resident_ = self_.AnonymousResident();
  for (ManagedProcess& process : processes_) {
    if (process.space() != nullptr) process.Sample(now);
    resident_ += process.mapped();
    if (process.objects() != nullptr) resident_ += process.objects()->overhead();
    usage.swapped += report.processes.emplace_back(process.Usage(now)).swapped;
  }
  const std::optional<Instant> oldest = reclaimer_.OldestAccess(now);
  can_give_ = oldest.has_value();
  usage.swap_error = store_.swap_error();
  usage.pager_pid = self_.pid();
  usage.resident = resident_.count();
  usage.compressed = store_.compressed().count();
  usage.oldest_access = oldest ? oldest->time_since_epoch().count() : kNoTime;
  usage.own_penalty = setup_.penalty ? setup_.penalty->count() : kNoTime;
  usage.orders_done = orders_done_;
  usage.given = given_.count();
  usage.counters = store_.counters();
  daemon_.Report(report);
  pages_supplied_since_report_ = 0;
  freed_at_report_ = store_.freed();
}

bool Job::Restrained() const {
  // Waiting is of use only while room is being made.
  return daemon_.terms().overdrawn || (setup_.limit && resident_ > *setup_.limit && can_give_);
}

}  // namespace truce
