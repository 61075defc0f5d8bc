#include "vmarb/user/agent/agent_thread.h"

#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>

#include "vmarb/user/agent/libc_function.h"

namespace truce::agent {
namespace {

// The id of the agent's thread. The kernel sets it when the thread starts, and clears it at exit.
std::atomic<pid_t> thread_id = 0;
pid_t thread_group = 0;
std::atomic<bool> starting = false;
std::atomic<pid_t> mailbox_owner = 0;

// By convention the first word at the thread pointer points to itself. A fork wipes it.
uint64_t& SelfPointer() { return *reinterpret_cast<uint64_t*>(state.memory.thread_block().begin); }

bool MapMemory() {
  if (state.memory.begin != 0) return true;
  const long begin = Call(SYS_mmap, nullptr, AgentMemory::kSize, PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (begin < 0) return false;
  if (Call(SYS_madvise, begin, AgentMemory::kSize, MADV_WIPEONFORK) != 0) {
    Call(SYS_munmap, begin, AgentMemory::kSize);
    return false;
  }
  state.memory.begin = begin;
  return true;
}

// Not pthread_create: that allocates, and makes malloc take its locks from then on.
bool CloneThread() {
  constexpr int kFlags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD |
                         CLONE_SYSVSEM | CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
  void* stack = reinterpret_cast<void*>(state.memory.stack().end);
  return libc_clone.get()(Serve, stack, kFlags, nullptr, &thread_id, &SelfPointer(), &thread_id) >
         0;
}

// For an agent that was loaded late. Its wrappers are bypassed, so only libc can pass a change of
// credentials on to the thread, and libc must know the thread for that.
bool CreateLibcThread() {
  // libc exits the process when its thread count reaches zero. Leave the agent out of the count, so
  // that it does not keep the process alive.
  static std::atomic<unsigned>* libc_threads = nullptr;
  libc_threads = static_cast<std::atomic<unsigned>*>(dlsym(RTLD_DEFAULT, "__nptl_nthreads"));
  const auto body = [](void* /*unused*/) -> void* {
    SetSignalMask(~SetOf(kSetxidSignal));
    thread_id = static_cast<pid_t>(Call(SYS_gettid));
    Serve(nullptr);
    thread_id = 0;
    if (libc_threads != nullptr) ++*libc_threads;
    return nullptr;
  };
  pthread_t thread{};
  if (pthread_create(&thread, nullptr, body, nullptr) != 0) return false;
  pthread_detach(thread);
  if (libc_threads != nullptr) --*libc_threads;
  while (thread_id == 0 && state.serving) Call(SYS_sched_yield);
  return true;
}

bool MakeThread() {
  SelfPointer() = state.memory.thread_block().begin;
  thread_group = static_cast<pid_t>(Call(SYS_getpid));
  state.mailbox.full = false;
  state.connected.Reset();
  state.serving = true;

  const int saved_errno = errno;
  const SignalSet before = SetSignalMask(state.loaded_late ? ~SetOf(kSetxidSignal) : kAllSignals);
  const bool started = state.loaded_late ? CreateLibcThread() : CloneThread();
  SetSignalMask(before);
  errno = saved_errno;
  if (!started) state.serving = false;
  return started;
}

StartResult StartUnlessRefused() {
  if (thread_id != 0) return StartResult::kStarted;
  // Memory objects need the thread, so in a program that uses them only seccomp prevents a start.
  const PagingObstacle obstacle = CurrentObstacle();
  if (state.has_objects ? obstacle == PagingObstacle::kSeccomp
                        : obstacle != PagingObstacle::kNone) {
    return StartResult::kRefused;
  }
  if (MapMemory() && MakeThread()) return StartResult::kStarted;
  SetObstacle(PagingObstacle::kNoThread);
  return StartResult::kRefused;
}

void AwaitEnd(pid_t thread) {
  while (thread_id == thread) Call(SYS_futex, &thread_id, FUTEX_WAIT, thread, nullptr);
  while (Call(SYS_tgkill, thread_group, thread, 0) == 0) Call(SYS_sched_yield);
  Call(SYS_sched_yield);
}

}  // namespace

constinit LibcFunction<CloneFunction> libc_clone("clone");

StartResult StartAgent() {
  // Pause::Begin raises `pauses` and then waits for `starting`, so one of the two sees the other.
  if (starting.exchange(true)) return StartResult::kNotNow;
  const StartResult result = state.pauses > 0 ? StartResult::kNotNow : StartUnlessRefused();
  starting = false;
  return result;
}

bool HasAgent() { return thread_id != 0 && SelfPointer() != 0 && thread_group == Call(SYS_getpid); }

void ForgetParentsThreads() {
  thread_id = 0;
  starting = false;
  mailbox_owner = 0;
  state.serving = false;
  state.pauses = 0;
}

void Pause::Begin() {
  ++state.pauses;
  // The wait is bounded, because the child of a bare clone may have inherited `starting` as true.
  constexpr timespec kWait = {.tv_nsec = 100'000};
  for (int waits = 0; starting && waits < 20'000; ++waits) Call(SYS_nanosleep, &kWait, nullptr);
}

MailboxLock::MailboxLock() : signals_before_(SetSignalMask(~SetOf(kSetxidSignal))) {
  const auto self = static_cast<pid_t>(Call(SYS_gettid));
  nested_ = mailbox_owner == self;
  for (pid_t owner = 0; !nested_ && !mailbox_owner.compare_exchange_strong(owner, self);) {
    Call(SYS_futex, &mailbox_owner, FUTEX_WAIT_PRIVATE, std::exchange(owner, 0), nullptr);
  }
}

MailboxLock::~MailboxLock() {
  if (!nested_) {
    mailbox_owner = 0;
    Call(SYS_futex, &mailbox_owner, FUTEX_WAKE_PRIVATE, 1);
  }
  SetSignalMask(signals_before_);
}

bool MailboxLock::Ask(ProgramRequest request) const {
  if (nested_) return false;
  state.mailbox.credential_call.reset();
  state.mailbox.request = request;
  return Post();
}

bool MailboxLock::Repeat(const CredentialCall& call) const {
  if (nested_) return false;
  state.mailbox.credential_call = call;
  return Post();
}

bool MailboxLock::Post() const {
  // An exiting agent clears `serving` and then answers. Resetting the answer before we check
  // `serving` means that we never wait for an agent that is gone.
  state.mailbox.answer.Reset();
  if (!state.serving) return false;
  state.mailbox.full = true;
  while (Call(SYS_tgkill, thread_group, thread_id.load(), kWakeSignal) == -EAGAIN) {
    Call(SYS_sched_yield);
  }
  return state.mailbox.answer.Await();
}

bool PrepareFork(ProgramRequest::Kind kind) {
  return state.pages_evicted && HasAgent() && MailboxLock().Ask({.kind = kind});
}

void StopAgent() {
  if (!HasAgent()) return;
  const MailboxLock lock;
  const pid_t thread = thread_id;
  if (state.has_objects || thread == 0) return;
  lock.Ask({.kind = ProgramRequest::Kind::kLeave});
  if (!state.serving) AwaitEnd(thread);
}

}  // namespace truce::agent
