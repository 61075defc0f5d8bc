#include "vmarb/user/pager/process/wake_alarm.h"

#include <sys/signalfd.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <utility>

namespace truce {

WakeAlarm::WakeAlarm() {
  sigset_t alarm;
  sigemptyset(&alarm);
  sigaddset(&alarm, SIGVTALRM);
  pthread_sigmask(SIG_BLOCK, &alarm, nullptr);
  signals_.Reset(signalfd(-1, &alarm, SFD_CLOEXEC | SFD_NONBLOCK));
}

bool WakeAlarm::Watch(const std::vector<pid_t>& processes) {
  if (processes == watched_) return !watched_.empty();
  Clear();
  if (signals_.valid() &&
      std::ranges::all_of(processes, [&](pid_t pid) { return AddTimer(pid); })) {
    watched_ = processes;
  }
  return false;
}

bool WakeAlarm::Clear() {
  for (timer_t timer : std::exchange(timers_, {})) timer_delete(timer);
  for (signalfd_siginfo signal; read(fd(), &signal, sizeof signal) > 0;) continue;
  return !std::exchange(watched_, {}).empty();
}

bool WakeAlarm::AddTimer(pid_t pid) {
  clockid_t clock = 0;
  sigevent event = {};
  event.sigev_notify = SIGEV_SIGNAL;
  event.sigev_signo = SIGVTALRM;
  timer_t timer = {};
  if (clock_getcpuclockid(pid, &clock) != 0 || timer_create(clock, &event, &timer) != 0)
    return false;
  timers_.push_back(timer);
  const itimerspec at_once = {.it_value = {.tv_nsec = 1}};
  return timer_settime(timer, 0, &at_once, nullptr) == 0;
}

}  // namespace truce
