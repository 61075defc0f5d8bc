// truce-pager: started by `truce run`, one for each job.

#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>

#include "vmarb/pager/job.h"

namespace truce {
namespace {

// The job's pages die with this process, so it outlasts whatever it can.
void Harden() {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_SETMASK, &all, nullptr);

  // This takes a privilege. Without it the pager is as good a victim as its size makes it.
  const Fd oom_score(open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC));
  [[maybe_unused]] const ssize_t written = write(oom_score.get(), "-1000", 5);

  // Limits that were meant for the program.
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_CPU, RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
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
  prctl(PR_SET_TIMERSLACK, 10'000);
  Job job(setup, Fd(kDaemonFd), Fd(kListenerFd), Fd(kSwapFd));
  if (write(starter.get(), "", 1) != 1) return 1;
  starter.Reset();
  job.Run();
}
