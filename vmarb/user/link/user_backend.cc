#include "vmarb/user/link/user_backend.h"

#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <vector>

#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

constexpr int kListenMilliseconds = 250;

bool Trusted(uid_t user) { return user == 0 || user == geteuid(); }

}  // namespace

UserBackend::UserBackend(FrameBroker& broker, VmPool& pool, const Clock& clock)
    : broker_(broker),
      pool_(pool),
      clock_(clock),
      support_(CheckUserfaultSupport()),
      userfault_device_(OpenUserfaultDevice()),
      wakeup_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      listener_([this] { Listen(); }) {}

UserBackend::~UserBackend() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  WakeListener();
  listener_.join();
  for (JobLink& job : jobs_) pool_.Remove(job);
}

absl::Status UserBackend::CanStartJob(uid_t user) const {
  TRUCE_RETURN_IF_ERROR(support_);
  const MutexLock lock(mutex_);
  const size_t running = std::ranges::count(jobs_, user, &JobLink::user);
  if (!Trusted(user) && running >= kMostJobsAUser) {
    return Error("cannot start another job: user {} has {} already; run several programs in one",
                 user, running);
  }
  return absl::OkStatus();
}

void UserBackend::StartJob(Fd connection, const ucred& peer) {
  const MutexLock lock(mutex_);
  pool_.Add(jobs_.emplace_back(broker_, clock_, std::move(connection), peer.uid, Trusted(peer.uid),
                               userfault_device_.get()));
  WakeListener();
}

PagerCoverage UserBackend::Coverage() const {
  const MutexLock lock(mutex_);
  PagerCoverage coverage;
  for (const JobLink& job : jobs_) job.AddCoverage(coverage);
  return coverage;
}

void UserBackend::Listen() {
  pthread_setname_np(pthread_self(), "pagers");
  while (true) {
    std::vector<JobLink*> jobs;
    {
      const MutexLock lock(mutex_);
      if (stopping_) return;
      for (JobLink& job : jobs_) jobs.push_back(&job);
    }
    std::vector<pollfd> watched;
    for (JobLink* job : jobs) watched.push_back({job->flooding() ? -1 : job->fd(), POLLIN});
    watched.push_back({wakeup_.get(), POLLIN});
    poll(watched.data(), watched.size(), jobs.empty() ? -1 : kListenMilliseconds);

    eventfd_t count = 0;
    if (watched.back().revents != 0) eventfd_read(wakeup_.get(), &count);
    for (size_t i = 0; i < jobs.size(); ++i) {
      if (watched[i].revents != 0 && !jobs[i]->Receive()) {
        Drop(*jobs[i]);
      } else {
        jobs[i]->CheckDeadline();
        jobs[i]->LogHolding();
      }
    }
    pool_.Update();
  }
}

void UserBackend::Drop(JobLink& job) {
  const MutexLock lock(mutex_);
  pool_.Remove(job);
  jobs_.remove_if([&](const JobLink& each) { return &each == &job; });
}

void UserBackend::WakeListener() const { eventfd_write(wakeup_.get(), 1); }

}  // namespace truce
