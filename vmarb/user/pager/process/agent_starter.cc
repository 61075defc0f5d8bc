#include "vmarb/user/pager/process/agent_starter.h"

#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>
#include <thread>

#include "vmarb/user/pager/process/process_view.h"
#include "vmarb/user/pager/process/remote_call.h"

namespace truce {
namespace {

constexpr Duration kLookForSleep = std::chrono::microseconds(200);
constexpr int kMostLooksForSleep = 500;

// The agent's thread would inherit the confinement of `thread`, so check that thread's.
PagingObstacle Inspect(const AgentAddress& agent, const ProcessView& view, pid_t thread,
                       AgentControl& control) {
  // Compare with the pager's own confinement, since what the whole job inherited is no sandbox.
  static const Confinement baseline = ProcessView(getpid()).ConfinementOf(getpid());
  const Confinement confinement = view.ConfinementOf(thread);
  if (confinement.seccomp_filters > baseline.seccomp_filters) return PagingObstacle::kSeccomp;

  iovec to = {&control, sizeof(control)};
  iovec from = {reinterpret_cast<void*>(agent.control), sizeof(control)};
  if (process_vm_readv(thread, &to, 1, &from, 1, 0) < 0 && errno == EPERM) {
    return PagingObstacle::kNoPermission;
  }
  if (control.token != agent.token || control.obstacle > PagingObstacle::kLast) {
    return PagingObstacle::kNoAgent;
  }
  if (control.obstacle != PagingObstacle::kNone) return control.obstacle;
  if (confinement.network != baseline.network) return PagingObstacle::kOtherNetwork;
  // A sandbox that finds an extra thread may abort, or run without its confinement.
  if ((confinement.no_new_privileges && !baseline.no_new_privileges) ||
      (control.probed_seccomp != 0 && view.ThreadCount() == 1)) {
    return PagingObstacle::kPreparingSandbox;
  }
  const bool traced_by_other = confinement.tracer != 0 && confinement.tracer != gettid();
  return traced_by_other ? PagingObstacle::kTraced : PagingObstacle::kNone;
}

// The thread that a ptrace stop disturbs least. Empty if no thread is safe to stop.
std::optional<ThreadState> ChooseThread(const ProcessView& view) {
  std::optional<ThreadState> running;
  std::optional<ThreadState> in_timed_wait;
  for (const ThreadState& thread : view.Threads()) {
    if (thread.state == 'R' && !running) running = thread;
    const std::optional<SystemCallState> call =
        thread.state == 'S' ? view.SystemCallOf(thread.id) : std::nullopt;
    const Resumption resumption =
        call ? ResumptionOf(call->number, call->arguments) : Resumption::kUnknown;
    if (resumption == Resumption::kExact) return thread;
    if (resumption == Resumption::kInterrupted) in_timed_wait = thread;
  }
  return running ? running : in_timed_wait;
}

StartAttempt TryToStart(const AgentAddress& agent) {
  StartAttempt attempt = {.obstacle = FindObstacle(agent)};
  const ProcessView view(agent.pid);
  const std::optional<ThreadState> thread = ChooseThread(view);
  if (attempt.obstacle != PagingObstacle::kNone || !thread) return attempt;

  const RemoteCallResult result = CallInThread(thread->id, [&]() -> std::optional<RemoteFunction> {
    // Inspect again now that the thread is stopped, and so can neither confine itself nor
    // call exec.
    AgentControl control;
    if (Inspect(agent, view, thread->id, control) != PagingObstacle::kNone) return std::nullopt;
    return RemoteFunction{control.start_function, control.start_stack,
                          AgentControl::kStartFinished};
  });
  // ptrace also fails for an exiting thread, so blame permissions only if its state is unchanged.
  if (result == RemoteCallResult::kRefused && view.StateOf(thread->id) == thread->state) {
    attempt.obstacle = PagingObstacle::kNoPermission;
  }
  if (result == RemoteCallResult::kForeignThread) attempt.obstacle = PagingObstacle::kNoThread;
  attempt.called = result == RemoteCallResult::kDone;
  for (int look = 0; thread->state == 'S' && look < kMostLooksForSleep; ++look) {
    attempt.woke_sleeper = view.StateOf(thread->id) != 'R';
    if (attempt.woke_sleeper) break;
    std::this_thread::sleep_for(kLookForSleep);
  }
  return attempt;
}

}  // namespace

PagingObstacle FindObstacle(const AgentAddress& agent) {
  const ProcessView view(agent.pid);
  AgentControl control;
  return Inspect(agent, view, view.LiveThread(), control);
}

std::future<StartAttempt> StartAgent(const AgentAddress& agent) {
  std::packaged_task<StartAttempt()> task([agent] { return TryToStart(agent); });
  std::future<StartAttempt> attempt = task.get_future();
  try {
    std::thread(std::move(task)).detach();
  } catch (const std::system_error&) {
    // At the limit on threads. The pager must live on, as it holds other processes' pages.
    return {};
  }
  return attempt;
}

}  // namespace truce
