// Wrappers for the calls that would notice the agent's thread, confine it, or change memory behind
// the pager's back. Each deals with the agent first, and then makes the call.

#include <linux/seccomp.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <cstdarg>

#include "vmarb/user/agent/agent_thread.h"
#include "vmarb/user/agent/credentials.h"
#include "vmarb/user/agent/libc_function.h"
#include "vmarb/user/agent/remapping.h"
#include "vmarb/user/protocol/kernel_abi.h"

namespace truce::agent {
namespace {

constexpr long kNeedsOneThread = CLONE_NEWUSER | CLONE_THREAD | CLONE_SIGHAND | CLONE_VM;
// The agent's thread must not stay behind in a namespace that the program means to leave.
constexpr long kNewNamespace = CLONE_NEWNS | CLONE_NEWCGROUP | CLONE_NEWUTS | CLONE_NEWIPC |
                               CLONE_NEWPID | CLONE_NEWNET | CLONE_NEWTIME;

using Arguments = std::array<long, 6>;

constinit LibcFunction<int(int, unsigned long, ...)> libc_ioctl("ioctl");
constinit LibcFunction<pid_t()> libc_bare_fork("_Fork");

[[gnu::constructor]] void LookUpProcessCalls() {
  libc_ioctl.get();
  libc_bare_fork.get();
}

// As libc's syscall: the result, or -1 with errno set.
long PlainCall(long number, const Arguments& arguments) {
  constexpr long kLargestErrno = 4095;
  const auto [a, b, c, d, e, f] = arguments;
  const long result = SystemCall(number, a, b, c, d, e, f);
  if (result >= 0 || result < -kLargestErrno) return result;
  errno = static_cast<int>(-result);
  return -1;
}

// Stops the agent's thread and makes the call. If the call succeeds, records `lasting` as an
// obstacle, which keeps the thread from being restarted.
template <typename MakeCall>
long WithoutAgent(PagingObstacle lasting, MakeCall call) {
  const Pause pause;
  StopAgent();
  const long result = call();
  if (result >= 0 && lasting != PagingObstacle::kNone) SetObstacle(lasting);
  return result;
}

// Makes a call that clones with these flags.
template <typename MakeCall>
long Clone(uint64_t flags, MakeCall call) {
  if ((flags & (CLONE_VM | CLONE_THREAD | CLONE_VFORK)) == CLONE_VM) {
    // Two processes will share this address space. The pager could not tell their calls apart, and
    // no agent would end the second one if the pager died.
    return WithoutAgent(PagingObstacle::kSharedAddressSpace, call);
  }
  if ((flags & CLONE_VM) != 0) return call();
  // The child gets no agent, so it must get all of its pages.
  const Pause pause;
  PrepareFork(ProgramRequest::Kind::kRestoreAll);
  return call();
}

// Reads the flags from clone3's argument. It uses process_vm_readv, so that a bad pointer makes
// clone3 fail instead of crashing us.
uint64_t Clone3Flags(long arguments) {
  uint64_t flags = 0;
  if (!HasAgent()) return flags;
  iovec to = {&flags, sizeof(flags)};
  iovec from = {reinterpret_cast<void*>(arguments), sizeof(flags)};
  Call(SYS_process_vm_readv, Call(SYS_gettid), &to, 1, &from, 1, 0);
  return flags;
}

// MADV_GUARD_INSTALL empties a range but sends no event, so the pager would keep stale evicted
// pages. Empty the range first with MADV_DONTNEED, which does send one.
template <typename MakeCall>
long InstallGuard(long address, long size, MakeCall call) {
  const Pause pause;
  const bool supported =
      state.pages_evicted && Call(SYS_madvise, address, 0, abi::kGuardInstall) == 0;
  if (supported) Call(SYS_madvise, address, size, MADV_DONTNEED);
  return call();
}

// All of the wrappers that take a system call's own arguments come here.
long GuardedCall(long number, const Arguments& arguments) {
  const auto call = [&] { return PlainCall(number, arguments); };
  const auto seccomp = [&](bool installs) {
    std::atomic_ref(state.control.probed_seccomp) = 1;
    return WithoutAgent(installs ? PagingObstacle::kSeccomp : PagingObstacle::kNone, call);
  };
  const auto [a, b, c, d, e, f] = arguments;
  const auto option = static_cast<int>(a);
  switch (number) {
    case SYS_seccomp:
      return seccomp(option == SECCOMP_SET_MODE_STRICT || option == SECCOMP_SET_MODE_FILTER);
    case SYS_prctl:
      if (option == PR_SET_SECCOMP) return seccomp(true);
      if (option == PR_SET_NO_NEW_PRIVS) return WithoutAgent(PagingObstacle::kNone, call);
      if (option != PR_SET_KEEPCAPS && option != PR_SET_SECUREBITS) return call();
      [[fallthrough]];
    case SYS_capset:
      return ChangeCredentials({number, {a, b, c}}, call);
    case SYS_landlock_restrict_self:
      return WithoutAgent(PagingObstacle::kNone, call);
    case SYS_unshare:
      if ((option & (kNeedsOneThread | kNewNamespace)) == 0) return call();
      return WithoutAgent(PagingObstacle::kNone, call);
    case SYS_setns:
      // Programs often switch one thread's network namespace briefly, so leave the agent running.
      if (static_cast<int>(b) == CLONE_NEWNET) return call();
      return WithoutAgent(PagingObstacle::kNone, call);
    case SYS_ioctl:
      if (static_cast<unsigned>(b) != UFFDIO_API) return call();
      return WithoutAgent(PagingObstacle::kOwnUserfaultfd, call);
    case SYS_madvise:
      return static_cast<int>(c) == abi::kGuardInstall ? InstallGuard(a, b, call) : call();
    case SYS_mremap:
      return reinterpret_cast<long>(
          Remap(reinterpret_cast<void*>(a), b, c, static_cast<int>(d), reinterpret_cast<void*>(e)));
#ifdef SYS_fork
    case SYS_fork:
      return Clone(0, call);
#endif
    case SYS_clone:
      return Clone(a, call);
    case SYS_clone3:
      return Clone(Clone3Flags(a), call);
    default:
      return call();
  }
}

template <size_t kCount>
Arguments TakeArguments(va_list list, Arguments arguments = {}, size_t first = 0) {
  for (size_t i = first; i < kCount; ++i) arguments[i] = va_arg(list, long);
  return arguments;
}

}  // namespace
}  // namespace truce::agent

using namespace truce::agent;

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {

long syscall(long number, ...) noexcept {
  va_list list;
  va_start(list, number);
  const Arguments arguments = TakeArguments<6>(list);
  va_end(list);
  return GuardedCall(number, arguments);
}

int prctl(int option, ...) noexcept {
  va_list list;
  va_start(list, option);
  const Arguments arguments = TakeArguments<5>(list, {option}, 1);
  va_end(list);
  return static_cast<int>(GuardedCall(SYS_prctl, arguments));
}

int unshare(int flags) noexcept { return static_cast<int>(GuardedCall(SYS_unshare, {flags})); }

int setns(int fd, int type) noexcept {
  return static_cast<int>(GuardedCall(SYS_setns, {fd, type}));
}

int madvise(void* address, size_t size, int advice) noexcept {
  return static_cast<int>(
      GuardedCall(SYS_madvise, {reinterpret_cast<long>(address), static_cast<long>(size), advice}));
}

int capset(void* header, const void* data) {
  return static_cast<int>(
      GuardedCall(SYS_capset, {reinterpret_cast<long>(header), reinterpret_cast<long>(data)}));
}

int ioctl(int fd, unsigned long request, ...) noexcept {
  va_list list;
  va_start(list, request);
  const long argument = va_arg(list, long);
  va_end(list);
  if (static_cast<unsigned>(request) != UFFDIO_API) return libc_ioctl.get()(fd, request, argument);
  return static_cast<int>(GuardedCall(SYS_ioctl, {fd, static_cast<long>(request), argument}));
}

int clone(int (*function)(void*), void* stack, int flags, void* argument, ...) noexcept {
  va_list list;
  va_start(list, argument);
  const Arguments more = TakeArguments<3>(list);
  va_end(list);
  return static_cast<int>(Clone(static_cast<unsigned>(flags), [&] {
    return libc_clone.get()(function, stack, flags, argument, more[0], more[1], more[2]);
  }));
}

pid_t _Fork() noexcept { return static_cast<pid_t>(Clone(0, libc_bare_fork.get())); }

}  // extern "C"
#pragma GCC visibility pop
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
