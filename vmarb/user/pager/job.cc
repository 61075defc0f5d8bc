#include "vmarb/user/pager/job.h"

#include <unistd.h>

#include <algorithm>

namespace truce {
namespace {

using namespace std::chrono_literals;

// How often the processes' memory is measured. It can grow unannounced by a few MiB a millisecond.
constexpr Duration kTickWhileGrowing = 4ms;
constexpr Duration kTickWhileRunning = 20ms;
constexpr Duration kTickWhileAmple = 100ms;
constexpr Duration kTickWhileAsleep = 250ms;
constexpr Duration kTickWhileAsleepAndShort = 50ms;
// A fallback, for processes that run too briefly to set off the wake alarm.
constexpr Duration kTickWhileDormant = 30s;
constexpr Duration kTickWhileDormantAndShort = 1s;
// How long the pager stays after the last known process, whose child may not have announced itself.
constexpr Duration kLinger = 1s;

// A job may pin 1/kPinnedShare of the budget, or of its own limit if that is lower.
constexpr int kPinnedShare = 8;

}  // namespace

Job::Job(const Clock& clock, const PagerSetup& setup, Fd daemon, ProcessTable::Listeners listeners,
         Fd swap)
    : clock_(clock),
      setup_(setup),
      self_(getpid()),
      daemon_(std::move(daemon)),
      store_(std::move(swap)),
      resources_{.clock = clock,
                 .store = store_,
                 .prepage = setup.prepage,
                 .policy = setup.policy.data(),
                 .ask_to_enable = [this](int userfault) { daemon_.AskToEnable(userfault); }},
      processes_(resources_, std::move(listeners), setup.token, setup.first_process),
      reclaimer_(store_, [this] {
        std::vector<PageSource*> sources;
        for (ManagedProcess& process : processes_) sources.push_back(&process);
        return sources;
      }) {}

void Job::Run() {
  Instant last_occupied = clock_.Now();
  while (true) {
    const Instant now = clock_.Now();
    const Instant deadline = Advance(now);
    const bool empty = processes_.empty();
    if (empty && now - last_occupied >= kLinger) return;
    Await(empty ? std::min(deadline, last_occupied + kLinger) : deadline);
    if (!empty) last_occupied = clock_.Now();
  }
}

Instant Job::Advance(Instant now) {
  Instant next = ServeProcesses(now);
  const bool ticking = processes_.TakeChanged() || now >= next_tick_;
  if (ticking) next_tick_ = Tick(now);
  next = std::min({next, next_tick_, reclaimer_.Advance(resident_, now)});

  const bool order_done = has_daemons_order_ && !reclaimer_.busy();
  if (order_done) {
    has_daemons_order_ = false;
    ++orders_done_;
    given_ = reclaimer_.given();
  }
  if (ticking || order_done || supplied_since_report_ >= Frames(kRunPages) ||
      store_.freed() - freed_at_report_ >= Frames(kRunPages)) {
    Report(now);
  }
  return setup_.limit && reclaimer_.KeepLimit(*setup_.limit, resident_, now) ? now : next;
}

Instant Job::ServeProcesses(Instant now) {
  const DaemonMessage& terms = daemon_.terms();
  const Instant renewal = throttle_.Renew(Restrained(), terms.held_back, now);
  Allowance& allowance = throttle_.allowance();
  const int64_t allowed = allowance.pages;
  if (Restrained()) ServeLongestWaiter(now);
  const Instant next = processes_.Advance(allowance, now);
  supplied_since_report_ += Frames(allowed - allowance.pages);
  supplied_since_tick_ += Frames(allowed - allowance.pages);

  if (terms.short_of_memory && Duration(terms.penalty) != kForever && !reclaimer_.busy() &&
      store_.swap_error() == 0) {
    for (ManagedProcess& process : processes_) process.Age(Duration(terms.penalty), now);
  }
  return std::min(next, renewal);
}

void Job::ServeLongestWaiter(Instant now) {
  const auto waiting_since = [](const ManagedProcess& process) {
    return process.lost_agent() || process.space() == nullptr ? kNever
                                                              : process.space()->waiting_since();
  };
  const auto first = std::ranges::min_element(processes_, {}, waiting_since);
  if (first != processes_.end() && waiting_since(*first) != kNever) {
    first->Advance(throttle_.allowance(), now);
  }
}

Instant Job::Tick(Instant now) {
  const bool near_limit = setup_.limit && resident_ > *setup_.limit / 2;
  bool growing = false;
  Frames unpaid;
  for (ManagedProcess& process : processes_) {
    process.Sample(now);
    process.Tick(now);
    const Frames growth = process.memory().TakeGrowth();
    if (!process.served()) continue;
    if (process.TakeActive()) last_activity_ = now;
    const bool grew = growth > Frames(0);
    unpaid += growth;
    if (grew && (near_limit || daemon_.terms().over_budget)) process.WatchGrowth(now);
    growing |= grew;
  }
  unpaid -= std::exchange(supplied_since_tick_, {});
  if (Restrained() && unpaid > Frames(0)) throttle_.Charge(unpaid);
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
    // Keep polling a process that is being paged: a debugger may stop it, which sets off no alarm.
    if (process.space() != nullptr || process.obstacles_unchecked()) return false;
    if (process.served()) sleepers.push_back(process.pid());
  }
  return !reclaimer_.busy() && alarm_.Watch(sleepers);
}

void Job::Rouse(Instant now) {
  if (alarm_.Clear()) next_tick_ = now;
}

void Job::Await(Instant deadline) {
  processes_.Watch(poll_set_, clock_.Now());
  poll_set_.Add(store_.event_fd(), [this](Instant now) { store_.CollectWrites(now); });
  poll_set_.Add(daemon_.fd(), [this](Instant now) {
    HearDaemon();
    Rouse(now);
  });
  poll_set_.Add(alarm_.fd(), [this](Instant now) { Rouse(now); });
  poll_set_.Wait(deadline, clock_);
}

void Job::HearDaemon() {
  const bool is_order = daemon_.Receive(resources_.userfault_device);
  if (const Frames budget(daemon_.terms().budget); budget > Frames(0)) {
    resources_.pins.limit = std::min(budget, setup_.limit.value_or(budget)) / kPinnedShare;
  }
  if (!is_order) return;
  const DaemonMessage& order = daemon_.terms();
  reclaimer_.Order(Frames(order.frames), Instant(Duration(order.used_before)));
  has_daemons_order_ = true;
}

void Job::Report(Instant now) {
  JobReport report;
  JobUsage& usage = report.usage;
  resident_ = self_.AnonymousResident();
  for (ManagedProcess& process : processes_) {
    if (!process.served()) {
      report.unserved.push_back({process.pid(), process.obstacle()});
      continue;
    }
    if (process.space() != nullptr) process.Sample(now);
    resident_ += process.memory().charged();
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
  supplied_since_report_ = {};
  freed_at_report_ = store_.freed();
}

bool Job::Restrained() const {
  // Throttling a job at its limit helps only if it has pages that can be evicted meanwhile.
  return daemon_.terms().over_budget || (setup_.limit && resident_ > *setup_.limit && can_give_);
}

}  // namespace truce
