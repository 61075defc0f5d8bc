#include "vmarb/user/pager/process/remote_call.h"

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <csignal>
#include <thread>
#include <vector>

namespace truce {

#if defined(__x86_64__)

namespace {

// The kernel's ERESTARTNOHAND: restart the call, unless a signal handler has to run.
constexpr long kRestartUnlessHandled = -514;
constexpr uint64_t kNoSystemCall = ~uint64_t{0};
constexpr uint64_t kTrapAndDirectionFlags = 0x500;
constexpr std::chrono::microseconds kFirstLookForEnd{100};
constexpr std::chrono::microseconds kLongestLookForEnd{2000};
constexpr size_t kLargestVectorState = 16384;
// Where the thread's struct rseq points to its critical section.
constexpr uint64_t kCriticalSectionOffset = 8;

struct Stop {
  int signal = 0;
  bool is_ptrace_event = false;  // Our interruption, or the whole process has been stopped.

  bool delivers_signal() const { return !is_ptrace_event; }
};

// All that the call changes in a thread.
struct SavedThread {
  user_regs_struct registers{};
  std::vector<std::byte> vector_state{kLargestVectorState};
  int vector_format = NT_X86_XSTATE;
  uint64_t signal_mask = 0;
  // The kernel clears a thread's rseq critical section pointer once it runs outside the section. We
  // restore the pointer, so that the kernel aborts the sequence as after any preemption.
  uint64_t critical_section_field = 0;
  long critical_section = 0;
};

class TracedThread {
 public:
  explicit TracedThread(pid_t id) : id_(id) {}

  template <typename Address = long, typename Data = long>
  bool Request(__ptrace_request request, Address address = 0, Data data = 0) const {
    return ptrace(request, id_, address, data) >= 0;
  }

  // Empty if the thread has ended.
  std::optional<Stop> AwaitStop() const {
    int status = 0;
    while (waitpid(id_, &status, __WALL) < 0) {
      if (errno != EINTR) return std::nullopt;
    }
    if (!WIFSTOPPED(status)) return std::nullopt;
    return Stop{WSTOPSIG(status), status >> 16 == PTRACE_EVENT_STOP};
  }

  std::optional<SavedThread> Save() const {
    SavedThread saved;
    iovec vectors = {saved.vector_state.data(), saved.vector_state.size()};
    if (!Request(PTRACE_GETREGSET, NT_X86_XSTATE, &vectors)) saved.vector_format = NT_PRFPREG;
    if (!Request(PTRACE_GETREGSET, saved.vector_format, &vectors) ||
        vectors.iov_len == kLargestVectorState || !Request(PTRACE_GETREGS, 0L, &saved.registers) ||
        !Request(PTRACE_GETSIGMASK, sizeof(saved.signal_mask), &saved.signal_mask)) {
      return std::nullopt;
    }
    saved.vector_state.resize(vectors.iov_len);
    __ptrace_rseq_configuration rseq{};
    if (Request(PTRACE_GET_RSEQ_CONFIGURATION, sizeof(rseq), &rseq) && rseq.rseq_abi_pointer != 0) {
      saved.critical_section_field = rseq.rseq_abi_pointer + kCriticalSectionOffset;
      errno = 0;
      saved.critical_section = ptrace(PTRACE_PEEKDATA, id_, saved.critical_section_field, 0L);
      if (errno != 0) return std::nullopt;
    }
    return saved;
  }

  // libc's thread pointer points to a word that holds the same address.
  bool HasLibcStorage(const user_regs_struct& registers) const {
    return ptrace(PTRACE_PEEKDATA, id_, registers.fs_base, 0L) ==
           static_cast<long>(registers.fs_base);
  }

  // The thread must be stopped in the kernel's signal path, which is what restarts a system call.
  void Restore(SavedThread& saved) const {
    iovec vectors = {saved.vector_state.data(), saved.vector_state.size()};
    Request(PTRACE_SETREGSET, saved.vector_format, &vectors);
    Request(PTRACE_SETREGS, 0L, &saved.registers);
    Request(PTRACE_SETSIGMASK, sizeof(saved.signal_mask), &saved.signal_mask);
    if (saved.critical_section != 0) {
      Request(PTRACE_POKEDATA, saved.critical_section_field, saved.critical_section);
    }
  }

  // Some calls fail with EINTR after any stop. This restarts those that have no time limit.
  void HideInterruption() const {
    user_regs_struct now{};
    if (!Request(PTRACE_GETREGS, 0L, &now) || static_cast<long>(now.rax) != -EINTR) return;
    const auto call = static_cast<long>(now.orig_rax);
    const bool never_restarts = call == SYS_epoll_wait || call == SYS_epoll_pwait ||
                                call == SYS_epoll_pwait2 || call == SYS_rt_sigtimedwait ||
                                call == SYS_semop || call == SYS_semtimedop;
    if (!never_restarts || ResumptionOf(call, {now.rdi, now.rsi, now.rdx, now.r10, now.r8,
                                               now.r9}) != Resumption::kExact) {
      return;
    }
    now.rax = kRestartUnlessHandled;
    Request(PTRACE_SETREGS, 0L, &now);
  }

  // Runs `function` to its end, or to a fault in it. False if the thread has ended meanwhile.
  bool Run(const RemoteFunction& function, user_regs_struct registers) const {
    uint64_t all_signals = ~uint64_t{0};
    registers.rip = function.address;
    registers.rsp = function.stack - sizeof(uint64_t);  // As after a call instruction.
    registers.rdi = 0;
    registers.orig_rax = kNoSystemCall;
    registers.eflags &= ~kTrapAndDirectionFlags;
    Request(PTRACE_SETSIGMASK, sizeof(all_signals), &all_signals);
    Request(PTRACE_SETREGS, 0L, &registers);

    long signal = 0;
    for (auto pause = kFirstLookForEnd;; pause = std::min(pause * 2, kLongestLookForEnd)) {
      Request(PTRACE_CONT, 0L, signal);
      std::this_thread::sleep_for(pause);
      Request(PTRACE_INTERRUPT);
      const std::optional<Stop> stop = AwaitStop();
      if (!stop) return false;
      // SIGSTOP cannot be blocked. It takes effect when the thread is let go.
      signal = stop->delivers_signal() ? stop->signal : 0;
      if (signal != 0 && signal != SIGSTOP) return true;
      if (stop->is_ptrace_event && Request(PTRACE_GETREGS, 0L, &registers) &&
          registers.rdi == function.end_marker) {
        return true;
      }
    }
  }

 private:
  const pid_t id_;
};

}  // namespace

RemoteCallResult CallInThread(pid_t thread,
                              const std::function<std::optional<RemoteFunction>()>& choose) {
  const TracedThread traced(thread);
  if (!traced.Request(PTRACE_SEIZE)) {
    return errno == EPERM ? RemoteCallResult::kRefused : RemoteCallResult::kTryAgain;
  }
  traced.Request(PTRACE_INTERRUPT);
  const std::optional<Stop> stop = traced.AwaitStop();
  if (!stop) return RemoteCallResult::kTryAgain;
  traced.HideInterruption();

  // Any other stop is for a signal that arrived first, and must be delivered to the thread.
  const bool interrupted = stop->is_ptrace_event && stop->signal == SIGTRAP;
  const std::optional<RemoteFunction> function = interrupted ? choose() : std::nullopt;
  std::optional<SavedThread> saved = function ? traced.Save() : std::nullopt;
  const bool foreign = saved && !traced.HasLibcStorage(saved->registers);
  if (saved && !foreign) {
    // Kill the process if we die during the call, since nobody could then restore its registers.
    traced.Request(PTRACE_SETOPTIONS, 0L, PTRACE_O_EXITKILL);
    if (!traced.Run(*function, saved->registers)) return RemoteCallResult::kTryAgain;
    traced.Restore(*saved);
  }
  // Detaching fails only if the thread is being killed. Reap it then, or its parent would
  // wait forever.
  if (!traced.Request(PTRACE_DETACH, 0L, stop->delivers_signal() ? long{stop->signal} : 0L)) {
    traced.AwaitStop();
  }
  if (foreign) return RemoteCallResult::kForeignThread;
  return saved ? RemoteCallResult::kDone : RemoteCallResult::kTryAgain;
}

Resumption ResumptionOf(long system_call, const std::array<uint64_t, 6>& arguments) {
  const auto exact_if = [](bool no_time_limit) {
    return no_time_limit ? Resumption::kExact : Resumption::kInterrupted;
  };
  switch (system_call) {
    case SYS_futex:
    case SYS_poll:
    case SYS_ppoll:
    case SYS_select:
    case SYS_pselect6:
    case SYS_nanosleep:
    case SYS_clock_nanosleep:
    case SYS_restart_syscall:
    case SYS_pause:
    case SYS_rt_sigsuspend:
    case SYS_wait4:
    case SYS_waitid:
    case SYS_flock:
    case SYS_fcntl:
    case SYS_msgrcv:
    case SYS_semop:
    case SYS_accept:
    case SYS_accept4:
    case SYS_read:
    case SYS_readv:
      return Resumption::kExact;
    case SYS_recvfrom:
      return (arguments[3] & MSG_WAITALL) != 0 ? Resumption::kUnknown : Resumption::kExact;
    case SYS_recvmsg:
      return (arguments[2] & MSG_WAITALL) != 0 ? Resumption::kUnknown : Resumption::kExact;
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
      return exact_if(static_cast<int>(arguments[3]) < 0);
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
      return exact_if(arguments[3] == 0);
    case SYS_rt_sigtimedwait:
      return exact_if(arguments[2] == 0);
    case SYS_io_uring_enter:
    case SYS_io_getevents:
      return Resumption::kInterrupted;
    default:
      return Resumption::kUnknown;
  }
}

#else

RemoteCallResult CallInThread(pid_t /*thread*/,
                              const std::function<std::optional<RemoteFunction>()>& /*choose*/) {
  return RemoteCallResult::kRefused;
}

Resumption ResumptionOf(long /*system_call*/, const std::array<uint64_t, 6>& /*arguments*/) {
  return Resumption::kExact;
}

#endif

}  // namespace truce
