#include "vmarb/kernel/kernel_backend.h"

#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <utility>

#include "vmarb/kernel/swap_space.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

struct Pace {
  Duration shortest_tick;
  Duration longest_tick;
  // CPU limits, as divisors: N allows 1/N of a core. The first is for reading memory counters, the
  // second for the work that walks page tables.
  int counting_share;
  int measuring_share;
};

constexpr Pace kPaceWhileShort = {50ms, 1s, 100, 50};
constexpr Pace kPaceWithoutPressure = {250ms, 4s, 1000, 1000};
// Under a budget of a fixed size, nothing else notices that a program grows.
constexpr Pace kPaceForFixedBudget = {100ms, 2s, 1000, 1000};

// Most short commands of `truce run` exit within this time, and so are never scanned.
constexpr Duration kFirstTickDelay = 20ms;
constexpr int kTicksInAPenalty = 64;
constexpr Duration kBetweenSwapChecks = 1s;
constexpr Duration kRecountTimeout = 2s;

}  // namespace

KernelBackend::KernelBackend(FrameBroker& broker, VmPool& pool,
                             std::function<PagerCoverage()> coverage)
    : broker_(broker),
      pool_(pool),
      coverage_(std::move(coverage)),
      support_(KernelPageAccess::CheckSupport()),
      thread_([this] { Loop(); }) {}

KernelBackend::~KernelBackend() {
  {
    const MutexLock lock(wake_mutex_);
    stopping_ = true;
    wake_.Signal();
  }
  thread_.join();
  for (const auto& [id, job] : jobs_) pool_.Remove(*job);
}

absl::Status KernelBackend::CheckCanPage() const {
  TRUCE_RETURN_IF_ERROR(support_);
  return CheckSwapHasRoom();
}

absl::StatusOr<size_t> KernelBackend::Adopt(std::span<const ActiveRule> rules) {
  size_t covered = 0;
  {
    const MutexLock lock(rules_mutex_);
    TRUCE_RETURN_IF_ERROR(membership_.Check(rules));
    std::set<RuleId> added;
    for (const ActiveRule& rule : rules) added.insert(membership_.Add(rule));
    membership_changed_ |= membership_.Refresh();
    for (const Member& member : membership_.Members()) covered += added.count(member.rule);
  }
  AwaitRecount();
  return covered;
}

absl::Status KernelBackend::StartJob(const ActiveRule& rule) {
  {
    const MutexLock lock(rules_mutex_);
    TRUCE_RETURN_IF_ERROR(membership_.Check(std::span(&rule, 1)));
    membership_.Add(rule);
  }
  Wake();
  return absl::OkStatus();
}

absl::Status KernelBackend::Release(std::span<const AdoptionRule> targets,
                                    std::optional<uid_t> confined_to) {
  absl::Status outcome;
  {
    const MutexLock lock(rules_mutex_);
    outcome = membership_.Release(targets, confined_to);
  }
  AwaitRecount();
  return outcome;
}

void KernelBackend::Configure(std::span<const AdoptionRule> rules) {
  {
    const MutexLock lock(rules_mutex_);
    membership_.RemoveAllFrom(RuleSource::kConfig);
    const std::optional<uid_t> own = geteuid() == 0 ? std::nullopt : std::optional(geteuid());
    for (const AdoptionRule& rule : rules) membership_.Add({rule, RuleSource::kConfig, own});
  }
  Wake();
}

std::vector<ActiveRule> KernelBackend::Rules() const {
  const MutexLock lock(rules_mutex_);
  std::vector<ActiveRule> rules;
  for (const auto& [id, rule] : membership_.rules()) rules.push_back(rule);
  return rules;
}

void KernelBackend::Loop() {
  pthread_setname_np(pthread_self(), "adopted");
  for (Instant next_tick = kNever; Sleep(next_tick);) {
    int64_t recount = 0;
    {
      const MutexLock lock(wake_mutex_);
      if (recounts_asked_ > recounts_done_) recount = recounts_asked_;
    }
    const Instant now = clock_.Now();
    if (recount != 0) allowance_.Refill();
    if (recount != 0 || now >= next_tick) {
      const Duration pause = Tick(now);
      next_tick = After(clock_.Now(), pause);
    } else if (next_tick == kNever) {
      next_tick = now + kFirstTickDelay;
    }
    if (recount != 0) {
      const MutexLock lock(wake_mutex_);
      recounts_done_ = recount;
      recounted_.SignalAll();
    }
    for (const auto& [id, job] : jobs_) job->Serve(obstacle_);
  }
}

bool KernelBackend::Sleep(Instant deadline) {
  const MutexLock lock(wake_mutex_);
  while (!woken_ && !stopping_ && wake_.WaitUntil(wake_mutex_, deadline)) continue;
  woken_ = false;
  return !stopping_;
}

void KernelBackend::Wake() {
  const MutexLock lock(wake_mutex_);
  woken_ = true;
  wake_.Signal();
}

void KernelBackend::AwaitRecount() {
  const Instant deadline = clock_.Now() + kRecountTimeout;
  const MutexLock lock(wake_mutex_);
  const int64_t mine = ++recounts_asked_;
  woken_ = true;
  wake_.Signal();
  while (recounts_done_ < mine && recounted_.WaitUntil(wake_mutex_, deadline)) continue;
}

Duration KernelBackend::Tick(Instant now) {
  const Duration began = CpuTimeOfThisThread();
  FollowMembership();
  if (jobs_.empty()) return kForever;
  CheckSwap(now);
  const PagerCoverage coverage = coverage_();
  for (const auto& [pid, process] : processes_) {
    if (!process->Sample(coverage)) continue;
    unpublished_.insert(process->member().rule);
    if (process->ended()) InvalidateSharing(process->member());
  }
  pool_.Update();
  const bool is_short = obstacle_.empty() && jobs_.begin()->second->directives().short_of_memory;
  const Pace& pace = is_short                            ? kPaceWhileShort
                     : broker_.settings().follows_host() ? kPaceWithoutPressure
                                                         : kPaceForFixedBudget;
  allowance_.Earn((now - std::exchange(ticked_, now)) / pace.measuring_share);
  const Duration allowed = allowance_.left();
  MeasureAndAge();
  for (const RuleId id : std::exchange(unpublished_, {})) {
    if (const auto job = jobs_.find(id); job != jobs_.end()) job->second->Publish(obstacle_);
  }

  // Keep a moving average of a tick's cost. Cap outliers, such as the tick after a new rule.
  const Duration cost = CpuTimeOfThisThread() - began - (allowed - allowance_.left());
  cost_of_tick_ += (std::min(cost, cost_of_tick_ * 4 + 100us) - cost_of_tick_) / 4;
  const Duration pause = std::max(cost_of_tick_ * pace.counting_share, ShortestUsefulTick());
  return std::clamp(pause, pace.shortest_tick, pace.longest_tick);
}

Duration KernelBackend::ShortestUsefulTick() const {
  if (!broker_.settings().follows_host()) return Duration(0);
  // The host monitor sees programs grow, so ticks serve only to track when their pages were last
  // used.
  Duration shortest_penalty = kForever;
  for (const auto& [id, job] : jobs_) {
    shortest_penalty = std::min(shortest_penalty, job->directives().penalty);
  }
  return std::min<Duration>(shortest_penalty / kTicksInAPenalty, 1s);
}

void KernelBackend::FollowMembership() {
  std::map<RuleId, ActiveRule> rules;
  std::vector<Member> members;
  {
    const MutexLock lock(rules_mutex_);
    if (membership_.rules().empty() && jobs_.empty()) return;
    membership_changed_ |= membership_.Refresh();
    if (!std::exchange(membership_changed_, false)) return;
    rules = membership_.rules();
    members = membership_.Members();
  }
  for (auto job = jobs_.begin(); job != jobs_.end();) {
    const bool stays = rules.contains(job->first);
    if (!stays) pool_.Remove(*job->second);
    job = stays ? std::next(job) : jobs_.erase(job);
  }
  for (const auto& [id, rule] : rules) {
    if (jobs_.contains(id)) continue;
    auto job = std::make_unique<KernelJob>(id, rule, broker_, clock_, [this] { Wake(); });
    pool_.Add(*jobs_.emplace(id, std::move(job)).first->second);
  }
  FollowMembers(members, rules);
}

void KernelBackend::FollowMembers(const std::vector<Member>& members,
                                  const std::map<RuleId, ActiveRule>& rules) {
  auto earlier = std::exchange(processes_, {});
  std::map<RuleId, std::vector<AdoptedProcess*>> by_rule;
  std::vector<const Member*> newcomers;
  for (const Member& member : members) {
    std::unique_ptr<AdoptedProcess> process = std::move(earlier[member.pid]);
    if (!process || process->member().identity.start_time != member.identity.start_time) {
      process = AdoptedProcess::Open(member, clock_);
      if (!process) continue;
      newcomers.push_back(&member);
    }
    process->Assign(member, rules.at(member.rule));
    by_rule[member.rule].push_back(process.get());
    processes_[member.pid] = std::move(process);
  }
  for (const Member* member : newcomers) InvalidateSharing(*member);
  for (const auto& [id, job] : jobs_) {
    job->SetProcesses(std::move(by_rule[id]));
    unpublished_.insert(id);
  }
}

void KernelBackend::InvalidateSharing(const Member& member) {
  if (!member.identity.forked_without_exec) return;
  for (const auto& [pid, other] : processes_) {
    const ProcessIdentity& identity = other->member().identity;
    const bool is_sibling =
        identity.parent == member.identity.parent && identity.forked_without_exec;
    if (pid == member.identity.parent || is_sibling) other->ExpectSharingToChange();
  }
}

void KernelBackend::MeasureAndAge() {
  // Resume where the last call stopped, so that every process is reached even if the allowance
  // never lasts for a whole round.
  auto entry = processes_.lower_bound(next_to_measure_);
  Duration accounted = CpuTimeOfThisThread();
  for (size_t turns = processes_.size(); turns > 0 && allowance_.left() > 0ns; --turns, ++entry) {
    if (entry == processes_.end()) entry = processes_.begin();
    next_to_measure_ = entry->first + 1;
    AdoptedProcess& process = *entry->second;
    const JobDirectives directives = jobs_.at(process.member().rule)->directives();
    bool worked = process.MeasureSharingIfDue();
    if (directives.short_of_memory && obstacle_.empty()) worked |= process.Age(directives.penalty);
    if (!worked) continue;
    unpublished_.insert(process.member().rule);
    const Duration now = CpuTimeOfThisThread();
    allowance_.Spend(now - std::exchange(accounted, now));
  }
}

void KernelBackend::CheckSwap(Instant now) {
  if (now - swap_checked_ < kBetweenSwapChecks) return;
  swap_checked_ = now;
  // The message has the form "cause; remedy". Each process shows only the cause, and the daemon's
  // status shows the remedy once.
  const std::string message(MessageOf(CheckCanPage()));
  const std::string cause = message.substr(0, message.find("; "));
  if (std::exchange(obstacle_, cause) == cause) return;
  for (const auto& [id, job] : jobs_) unpublished_.insert(id);
}

}  // namespace truce
