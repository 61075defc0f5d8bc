#include "vmarb/jobs/vm_pool.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>

#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

// How long after pageout last ran memory still counts as short.
constexpr Duration kShortageLingers = std::chrono::seconds(2);
constexpr Frames kAmple = ToFrames(GiB(1));
constexpr int kListenMilliseconds = 250;

bool Trusted(uid_t user) { return user == 0 || user == geteuid(); }

// Whether programs are beyond the last reserve, even with all that the cache could give.
bool Overdrawn(const Ledger& ledger) {
  const Thresholds& levels = ledger.thresholds();
  const Frames from_cache =
      ledger.fixed_cache()
          ? Frames(0)
          : std::max(ledger.account(PoolKind::kFile).resident - levels.cache_floor, Frames(0));
  return ledger.FreeFor(PoolKind::kVm) + from_cache < levels.reserved_really;
}

}  // namespace

VmPool::VmPool(FrameBroker& broker, const Clock& clock)
    : broker_(broker),
      clock_(clock),
      support_(CheckUserfaultSupport()),
      userfault_device_(OpenUserfaultDevice()),
      wakeup_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      listener_([this] { Listen(); }) {}

VmPool::~VmPool() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  WakeListener();
  listener_.join();
}

absl::Status VmPool::CanAdopt(uid_t user) const {
  TRUCE_RETURN_IF_ERROR(support_);
  const MutexLock lock(mutex_);
  const size_t running = std::ranges::count(jobs_, user, &JobLink::user);
  if (!Trusted(user) && running >= kMostJobsAUser) {
    return Error("cannot start another job: user {} has {} already; run several programs in one",
                 user, running);
  }
  return absl::OkStatus();
}

void VmPool::Adopt(Fd connection, const ucred& peer) {
  const MutexLock lock(mutex_);
  Publish(false);
  jobs_.emplace_back(broker_, std::move(connection), peer.uid, Trusted(peer.uid), clock_.Now())
      .Welcome(terms_, userfault_device_);
  WakeListener();
}

VmStats VmPool::Stats() const {
  const MutexLock lock(mutex_);
  VmStats stats = {.counters = of_ended_jobs_};
  for (const JobLink& job : jobs_) {
    const JobUsage& usage = job.report().usage;
    stats.resident += ToBytes(Frames(usage.resident));
    stats.compressed += ToBytes(Frames(usage.compressed));
    stats.swapped += ToBytes(Frames(usage.swapped));
    stats.counters += usage.counters;
    stats.jobs.push_back(usage);
    if (usage.swap_error != 0) stats.swap_error = ErrnoText(usage.swap_error);
    for (const ProcessUsage& process : job.report().processes) {
      stats.processes.push_back({.pid = static_cast<pid_t>(process.pid),
                                 .user = job.user(),
                                 .command = process.command.data(),
                                 .resident = ToBytes(Frames(process.resident)),
                                 .swapped = ToBytes(Frames(process.swapped)),
                                 .held_back = job.held_back()});
    }
  }
  return stats;
}

std::optional<Instant> VmPool::OldestAccess() {
  const MutexLock lock(mutex_);
  const JobLink* job = Weakest();
  return job == nullptr ? std::nullopt : job->oldest_access();
}

Duration VmPool::PenaltyOfOldest(Duration standard) {
  const MutexLock lock(mutex_);
  const JobLink* job = Weakest();
  return job == nullptr ? standard : job->Penalty(standard);
}

ReclaimResult VmPool::Reclaim(const ReclaimRequest& request) {
  const MutexLock lock(mutex_);
  Publish(false);
  JobLink* job = Weakest();
  const Frames frames = std::min(request.wanted, request.may_launder);
  // While the weakest job is at work, no stronger one gives in its place.
  if (job == nullptr || job->busy() || frames <= Frames(0)) return {};
  overcommitted_ |= request.rival == kNever;
  job->Order(terms_, frames, request.rival, clock_.Now());
  return {.promised = frames};
}

void VmPool::RefillInactive() {
  const MutexLock lock(mutex_);
  last_shortage_ = clock_.Now();
  Publish(false);
}

void VmPool::Listen() {
  std::vector<pollfd> watched;
  while (true) {
    {
      const MutexLock lock(mutex_);
      if (stopping_) return;
      for (const pollfd& entry : watched) {
        if (entry.revents != 0) Hear(entry.fd);
      }
      KeepTime();
      watched.assign({{wakeup_.get(), POLLIN}});
      for (const JobLink& job : jobs_) {
        if (!job.flooding(clock_.Now())) watched.push_back({job.fd(), POLLIN});
      }
    }
    poll(watched.data(), watched.size(), kListenMilliseconds);
  }
}

void VmPool::Hear(int fd) {
  const auto job = std::ranges::find(jobs_, fd, &JobLink::fd);
  if (job == jobs_.end()) {
    eventfd_t count = 0;
    eventfd_read(wakeup_.get(), &count);
  } else if (!job->Receive(clock_.Now())) {
    of_ended_jobs_ += job->report().usage.counters;
    jobs_.erase(job);
  }
}

void VmPool::KeepTime() {
  const Instant now = clock_.Now();
  bool turns_changed = false;
  if (now - period_began_ >= kLoadPeriod) {
    period_began_ = now;
    std::vector<JobLoad*> loads;
    for (JobLink& job : jobs_) {
      job.CheckDeadline(now);
      loads.push_back(&job.EndLoadPeriod(terms_.penalty));
    }
    ControlLoad(loads, std::exchange(overcommitted_, false), now);
    turns_changed = std::ranges::count(loads, now, &JobLoad::since) > 0;
  }
  Publish(turns_changed);
}

void VmPool::Publish(bool again) {
  const Ledger ledger = broker_.Snapshot();
  const PoolTerms terms = {
      .penalty = broker_.settings().penalty,
      .budget = broker_.settings().budget,
      .short_of_memory = clock_.Now() - last_shortage_ < kShortageLingers,
      // Slowing programs down helps only while some of them can give way.
      .overdrawn = Overdrawn(ledger) && Weakest() != nullptr,
      .ample = ledger.FreeFor(PoolKind::kVm) >= kAmple,
  };
  if (terms == terms_ && !again) return;
  terms_ = terms;
  for (JobLink& job : jobs_) job.SendTerms(terms_);
}

JobLink* VmPool::Weakest() {
  JobLink* weakest = nullptr;
  std::tuple<bool, Instant, Instant> weakest_claim;
  for (JobLink& job : jobs_) {
    const std::optional<Instant> oldest = job.oldest_access();
    if (!oldest) continue;
    const std::tuple claim(!job.held_back(), After(*oldest, job.Penalty(terms_.penalty)), *oldest);
    if (weakest == nullptr || claim < weakest_claim) {
      weakest = &job;
      weakest_claim = claim;
    }
  }
  return weakest;
}

void VmPool::WakeListener() const { eventfd_write(wakeup_.get(), 1); }

}  // namespace truce
