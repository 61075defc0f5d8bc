// Starts the agent in each process, and hides its thread from the few calls that would notice it.

#include "vmarb/user/agent/lifecycle.h"

#include <dlfcn.h>
#include <linux/capability.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include <csignal>
#include <cstdarg>
#include <cstdlib>

#include "vmarb/user/agent/fence.h"

namespace truce::agent {
namespace {

constinit Shared shared;
pthread_t thread;
// The process that has the thread. A child of vfork sees its parent here.
pid_t host = 0;
bool enabled = false;
pthread_mutex_t stepping_aside = PTHREAD_MUTEX_INITIALIZER;
// libc's count of threads. When it reaches zero in pthread_exit, the process exits.
std::atomic<unsigned>* libc_thread_count = nullptr;

void CountThread(int change) {
  if (libc_thread_count != nullptr) *libc_thread_count += change;
}

void* ThreadMain(void* /*unused*/) {
  Serve(shared);
  CountThread(+1);
  return nullptr;
}

void Start() {
  shared.thread_id.Reset();
  shared.secured.Reset();
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  const Range stack = shared.memory.stack();
  pthread_attr_setstack(&attributes, reinterpret_cast<void*>(stack.begin), stack.size());
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  host = pthread_create(&thread, &attributes, ThreadMain, nullptr) == 0 ? getpid() : 0;
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  pthread_attr_destroy(&attributes);
  // The agent alone must not keep the process alive.
  if (host != 0) CountThread(-1);
}

// Returns when all pages are back and the kernel no longer counts the thread.
void Stop() {
  const int thread_id = shared.thread_id.Await();
  Call(SYS_tgkill, host, thread_id, kCancelSignal);
  pthread_join(thread, nullptr);
  while (Call(SYS_tgkill, host, thread_id, 0) == 0) sched_yield();
  sched_yield();
  host = 0;
}

void AfterForkInChild() {
  const int saved_errno = errno;
  pthread_mutex_init(&stepping_aside, nullptr);
  Fence::AfterForkInChild();
  const bool inherits_holes = shared.pages_away;
  shared.has_objects = false;
  host = 0;
  if (enabled) Start();
  if (host != 0 && inherits_holes) shared.secured.Await();
  errno = saved_errno;
}

__attribute__((constructor)) void Load() {
  const char* address = std::getenv(kPagerVariable);
  if (address == nullptr || !shared.pager.Parse(address)) return;
  // A sanitizer's runtime has its own plans for threads and for the address space.
  if (dlsym(RTLD_DEFAULT, "__sanitizer_set_report_path") != nullptr) return;
  dlerror();

  const int saved_errno = errno;
  void* memory = mmap(nullptr, AgentMemory::kSize, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  shared.memory.begin = reinterpret_cast<uint64_t>(memory);
  enabled =
      memory != MAP_FAILED && madvise(memory, shared.memory.head().size(), MADV_WIPEONFORK) == 0;
  if (enabled) {
    libc_thread_count = static_cast<std::atomic<unsigned>*>(dlsym(RTLD_DEFAULT, "__nptl_nthreads"));
    Start();
    // After Start, which makes a replacement allocator register its own handlers: ours needs it.
    pthread_atfork(Fence::BeforeFork, Fence::AfterForkInParent, AfterForkInChild);
  }
  errno = saved_errno;
}

enum class Afterwards { kStartAgain, kStayAway };

// Makes a system call with the agent out of the way: one that a process with threads may not make,
// or that changes the rights of the calling thread alone. The new agent inherits the change.
template <typename... Args>
int WithoutAgent(Afterwards afterwards, long number, Args... args) {
  if (!HasAgent()) return static_cast<int>(syscall(number, args...));
  pthread_mutex_lock(&stepping_aside);
  const bool stays = shared.has_objects;
  if (host != 0 && !stays) Stop();
  const long result = syscall(number, args...);
  const int error = errno;
  if (result == 0 && afterwards == Afterwards::kStayAway) enabled = false;
  if (enabled && !stays) Start();
  pthread_mutex_unlock(&stepping_aside);
  errno = error;
  return static_cast<int>(result);
}

int ConnectObject() {
  pthread_mutex_lock(&stepping_aside);
  const bool managed = HasAgent();
  if (managed) shared.has_objects = true;
  pthread_mutex_unlock(&stepping_aside);
  if (!managed) return -ENOTSUP;
  // By then the pager knows this process.
  shared.secured.Await();
  PagerLink link;
  if (const long error = link.Connect(shared.pager)) return static_cast<int>(error);
  link.Send({.kind = AgentMessage::Kind::kObjectHello, .token = shared.pager.token});
  return link.Release();
}

}  // namespace

const Shared& SharedWithAgent() { return shared; }

bool HasAgent() { return host == getpid(); }

bool HasSeveralThreads() { return libc_thread_count == nullptr || *libc_thread_count > 1; }

}  // namespace truce::agent

using truce::agent::Afterwards;
using truce::agent::WithoutAgent;

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {

int unshare(int flags) noexcept {
  constexpr int kNeedsOneThread = CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM;
  if ((flags & kNeedsOneThread) == 0) return static_cast<int>(syscall(SYS_unshare, flags));
  return WithoutAgent(Afterwards::kStartAgain, SYS_unshare, flags);
}

int setns(int fd, int type) noexcept {
  if (type == CLONE_NEWNET) return static_cast<int>(syscall(SYS_setns, fd, type));
  return WithoutAgent(Afterwards::kStartAgain, SYS_setns, fd, type);
}

int capset(cap_user_header_t header, cap_user_data_t data) {
  return WithoutAgent(Afterwards::kStartAgain, SYS_capset, header, data);
}

int prctl(int option, ...) noexcept {
  std::array<unsigned long, 4> arguments{};
  va_list list;
  va_start(list, option);
  for (unsigned long& argument : arguments) argument = va_arg(list, unsigned long);
  va_end(list);
  const auto [a, b, c, d] = arguments;
  if (option == PR_SET_SECCOMP) {
    return WithoutAgent(Afterwards::kStayAway, SYS_prctl, option, a, b, c, d);
  }
  if (option == PR_SET_KEEPCAPS || option == PR_SET_SECUREBITS) {
    return WithoutAgent(Afterwards::kStartAgain, SYS_prctl, option, a, b, c, d);
  }
  return static_cast<int>(syscall(SYS_prctl, option, a, b, c, d));
}

// For libtruce; see object_messages.h.
int truce_agent_connect_object() { return truce::agent::ConnectObject(); }

// AddressSanitizer otherwise refuses to start behind a preloaded library.
const char* __asan_default_options() { return "verify_asan_link_order=0"; }

}  // extern "C"
#pragma GCC visibility pop
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
