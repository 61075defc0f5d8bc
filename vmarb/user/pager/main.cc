// truce-pager: started by `truce run`, one for each job.

#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>

#include "vmarb/user/pager/job.h"

namespace truce {
namespace {

// Makes the pager hard to kill, because the job's evicted pages would be lost with it.
void Harden() {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, nullptr);

  // This needs a privilege. Without it, the OOM killer judges the pager by its size as usual.
  const Fd oom_score(open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC));
  [[maybe_unused]] const ssize_t written = write(oom_score.get(), "-1000", 5);

  // Raise the soft limits that we inherited, which were meant for the program.
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_CPU, RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

// A program waits for each of its faults. From Linux 6.12 on, a thread with a short time slice
// gets a busy processor at once when it wakes, though no larger a share of it.
void AskForShortSlices() {
  // The first version of struct sched_attr, whose header clashes with libc's.
  struct {
    uint32_t size, policy;
    uint64_t flags;
    int32_t nice;
    uint32_t priority;
    uint64_t runtime, deadline, period;
  } scheduling = {};
  if (syscall(SYS_sched_getattr, 0, &scheduling, sizeof scheduling, 0) != 0) return;
  scheduling.runtime = 100'000;
  if (scheduling.policy == SCHED_OTHER) syscall(SYS_sched_setattr, 0, &scheduling, 0);
}

}  // namespace
}  // namespace truce

int main() {
  using namespace truce;
  PagerSetup setup;
  Fd starter(kSetupFd);
  if (read(starter.get(), &setup, sizeof(setup)) != sizeof(setup)) {
    std::fputs("truce-pager: this program is started by \"truce run\"\n", stderr);
    return 2;
  }
  Harden();
  AskForShortSlices();
  prctl(PR_SET_TIMERSLACK, 10'000);
  Job job(SystemClock(), setup, Fd(kDaemonFd), {Fd(kListenerFd), Fd(kAnnouncementsFd)},
          Fd(kSwapFd));
  const pid_t self = getpid();
  if (write(starter.get(), &self, sizeof(self)) != sizeof(self)) return 1;
  starter.Reset();
  job.Run();
}
