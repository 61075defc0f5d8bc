// What the agent does when it is loaded, and at a fork: as little as it can. It tells the pager
// that the process exists, and leaves it to the pager to start the thread.

#include <sys/prctl.h>

#include <cstdlib>
#include <cstring>
#include <string_view>

#include "vmarb/user/agent/agent_thread.h"
#include "vmarb/user/agent/libc_function.h"
#include "vmarb/user/agent/proc_file.h"

// Weak, so that the library also loads where they are missing. musl lacks the first.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::weak, gnu::visibility("default")]] int __register_atfork(void (*)(), void (*)(),
                                                                           void (*)(), void*);
extern "C" [[gnu::weak, gnu::visibility("default")]] void __sanitizer_set_report_path(const char*);
// NOLINTEND(bugprone-reserved-identifier)

namespace truce::agent {
namespace {

// The pager starts the thread by ptrace, which it can do only on x86-64, and only in a process that
// has no other tracer. Elsewhere the thread starts with the process.
#if defined(__x86_64__)
bool starts_with_process = false;
#else
bool starts_with_process = true;
#endif

// The pid that this process announced to the pager, or 0. In a child of vfork or of a bare clone it
// differs from getpid().
pid_t announced_process = 0;
bool sees_forks = false;
// Whether the child will inherit evicted pages. Set before each fork, and true only in a process
// with one thread.
std::atomic<bool> child_lacks_pages = false;

[[gnu::section(".data")]] alignas(16) std::array<char, 2048> start_stack;

// The pager makes a thread of the program jump here, and afterwards puts back all its registers.
[[noreturn]] void StartOnBehalfOfPager() {
  StartAgent();
  // Make no system call from here on: another thread may now put a seccomp filter on this one.
#if defined(__x86_64__)
  asm volatile("1: pause; jmp 1b" : : "D"(AgentControl::kStartFinished) : "memory");
#endif
  __builtin_trap();
}

void Announce(bool forked) {
  // A seccomp filter may kill the process for a socket call that the program itself never makes.
  if (CurrentObstacle() == PagingObstacle::kSeccomp) return;
  PagerLink link;
  if (link.ConnectToAnnounce(state.pager) != 0) return;
  announced_process = static_cast<pid_t>(Call(SYS_getpid));
  // Yama lets an unprivileged process trace only its descendants, so name the pager as our tracer.
  if (state.pager.user != 0 && link.same_pid_namespace()) {
    Call(SYS_prctl, PR_SET_PTRACER, state.pager.pager);
  }
  link.Send({.kind = AgentMessage::Kind::kAnnounce,
             .forked = forked,
             .loaded_late = state.loaded_late,
             .token = state.pager.token,
             .control = reinterpret_cast<uint64_t>(&state.control)});
}

void BeforeFork() {
  Pause::Begin();
  child_lacks_pages = PrepareFork(ProgramRequest::Kind::kBeforeFork);
}

void AfterForkInParent() {
  // If the fork failed, the pager must not take the next one, which may bypass libc, for this one.
  if (child_lacks_pages) MailboxLock().Ask({.kind = ProgramRequest::Kind::kAfterFork});
  Pause::End();
}

// Waits until the pager has restored all pages. For a child that has evicted pages, but no agent to
// end it if the pager dies.
void AwaitAllPages() {
  if (*reinterpret_cast<const volatile uint64_t*>(state.memory.restored_page().begin) == 0) {
    EndForLackOfPager();
  }
  state.pages_evicted = false;
  state.attached = false;
}

void AfterForkInChild() {
  ForgetParentsThreads();
  const bool lacks_pages = child_lacks_pages;
  state.pages_evicted = lacks_pages;
  state.attached = lacks_pages;
  state.has_objects = false;
  SetObstacle(PagingObstacle::kNone);
  // With an agent that was loaded late only memory objects are paged, and a child inherits none.
  if (state.loaded_late) return;
  Announce(true);
  if (lacks_pages || starts_with_process) StartAgent();
  if (lacks_pages && !(state.serving && state.connected.Await())) AwaitAllPages();
}

// Notes a tracer, and seccomp filters that were added since the job began.
void InspectProcess() {
  ForEachLine("/proc/self/status", [](const char* line) {
    const auto field = [line](std::string_view name) {
      const char* value = line + name.size();
      return std::strncmp(line, name.data(), name.size()) == 0 ? ParseNumber(value, 10) : 0;
    };
    if (line[0] == 'T' && field("TracerPid:\t") != 0) starts_with_process = true;
    if (line[0] == 'S' && field("Seccomp_filters:\t") > state.pager.seccomp_filters) {
      SetObstacle(PagingObstacle::kSeccomp);
    }
    return true;
  });
}

// Makes this process part of the job whose pager has that address.
void JoinJob(const char* address) {
  // Stay out of a sanitized program, whose runtime manages threads and the address space itself.
  if (__register_atfork == nullptr || __sanitizer_set_report_path != nullptr) return;
  if (address == nullptr || !state.pager.Parse(address)) return;
  const int saved_errno = errno;
  sees_forks = sees_forks ||
               __register_atfork(BeforeFork, AfterForkInParent, AfterForkInChild, nullptr) == 0;
  errno = saved_errno;
  if (!sees_forks) return;

  InspectProcess();
  state.control.start_function = reinterpret_cast<uint64_t>(&StartOnBehalfOfPager);
  state.control.start_stack = reinterpret_cast<uint64_t>(start_stack.data() + start_stack.size());
  state.control.token = state.pager.token;
  Announce(false);
}

[[gnu::constructor]] void Load() {
  libc_clone.get();
  JoinJob(std::getenv(kPagerVariable));
  if (starts_with_process && announced_process != 0) StartAgent();
}

int ConnectObject() {
  if (announced_process != Call(SYS_getpid)) return -ENOTSUP;
  {
    // Taking the lock waits for any thread that is in the middle of stopping the agent.
    const MailboxLock lock;
    state.has_objects = true;
  }
  StartResult result = StartResult::kNotNow;
  while ((result = StartAgent()) == StartResult::kNotNow) Call(SYS_sched_yield);
  if (result == StartResult::kRefused) return -ENOTSUP;
  state.connected.Await();
  PagerLink link;
  if (const long error = link.Connect(state.pager)) return static_cast<int>(error);
  link.Send({.kind = AgentMessage::Kind::kObjectHello, .token = state.pager.token});
  return link.Release();
}

}  // namespace
}  // namespace truce::agent

#pragma GCC visibility push(default)
extern "C" {

// For libtruce; see object_messages.h.
int truce_agent_connect_object() { return truce::agent::ConnectObject(); }

void truce_agent_join_job(const char* address) {
  truce::agent::state.loaded_late = true;
  truce::agent::JoinJob(address);
}

// AddressSanitizer otherwise refuses to start behind a preloaded library.
const char* __asan_default_options() { return "verify_asan_link_order=0"; }

}  // extern "C"
#pragma GCC visibility pop
