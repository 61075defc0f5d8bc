// Scenarios of truce-guest in which a program could notice the agent, or be harmed by it.

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <linux/userfaultfd.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/single_threaded.h>
#include <sys/stat.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <thread>

#include "tests/run/guest.h"
#include "vmarb/user/agent/system_call.h"
#include "vmarb/user/protocol/kernel_abi.h"

namespace truce::torture {
namespace {

using namespace std::chrono_literals;

constexpr int kAnonymous = MAP_PRIVATE | MAP_ANONYMOUS;

int CountThreads() {
  struct stat tasks = {};
  Require(stat("/proc/self/task", &tasks) == 0, "stat");
  return static_cast<int>(tasks.st_nlink) - 2;
}

void ForkAndCheck(const std::function<long()>& make_child) {
  const long child = make_child();
  if (child == 0) {
    heap.CheckAll("a fork");
    _exit(0);
  }
  AwaitSuccess(static_cast<pid_t>(child));
}

long ForkByInstruction() { return agent::SystemCall(SYS_clone, SIGCHLD); }

// The agent leaves for this call. The heap is then over the limit, so the pager starts it again.
void SendAgentAway() { Require(unshare(CLONE_NEWUTS) == 0, "unshare"); }

void StayAlone() {
  Hold();
  Require(CountThreads() == 1 && __libc_single_threaded != 0, "there is another thread");
}

// As Chromium's zygote does.
void ProbeSeccompAndCountThreads() {
  Require(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, nullptr) != 0 && errno == EFAULT, "probing");
  std::this_thread::sleep_for(300ms);
  Require(CountThreads() == 1, "the agent's thread came back");
}

// As Firefox does. The filter kills any thread that does what the agent needs.
void FilterAllThreads() {
  std::thread(pause).detach();
  std::vector<sock_filter> code = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const unsigned forbidden : {SYS_ioctl, SYS_socket, SYS_recvmsg, SYS_vmsplice, SYS_getpid}) {
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, forbidden, 0, 1));
    code.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS));
  }
  code.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
  const sock_fprog program = {static_cast<unsigned short>(code.size()), code.data()};
  Require(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program) == 0,
          "seccomp");
  std::this_thread::sleep_for(300ms);
  ForkAndCheck(fork);
}

void HoldInSandbox() {
  FilterAllThreads();
  Hold();
}

void ForkInAnotherNetwork() {
  Require(unshare(CLONE_NEWNET) == 0, "unshare");
  std::this_thread::sleep_for(100ms);
  ForkAndCheck(fork);
}

// The parent's agent stays, so the child lacks pages and cannot connect.
void ForkWhereThePagerIsOutOfReach() {
  Require(agent::SystemCall(SYS_unshare, CLONE_NEWNET) == 0, "unshare");
  ForkAndCheck(fork);
}

void ForkWithoutLibc() {
  ForkAndCheck(ForkByInstruction);
  CheckAndBePagedAgain();
}

// The first thing that the child does is to kill the pager. A fork by libc has failed before.
void KillPagerAfterForkWithoutLibc() {
  pid_t pager = 0;
  Require(std::sscanf(std::getenv("TRUCE_PAGER"), "%*d:%*d:%d", &pager) == 1, "finding the pager");
  rlimit none{};
  getrlimit(RLIMIT_NPROC, &none);
  none.rlim_cur = 0;
  constexpr uid_t kUnusedUser = 61234;
  // The limit on processes does not bind root.
  Require(setrlimit(RLIMIT_NPROC, &none) == 0 && setresuid(kUnusedUser, kUnusedUser, 0) == 0 &&
              fork() < 0 && setresuid(0, 0, 0) == 0,
          "making a fork fail");
  if (ForkByInstruction() != 0) pause();
  agent::SystemCall(SYS_kill, pager, SIGKILL);
}

void HoldAfterThreadedForkWithoutLibc() {
  std::thread(pause).detach();
  ForkAndCheck(ForkByInstruction);
  Hold();
}

// A child checks what its snapshot says is live, and another thread is about to discard.
void ForkBesideMadvise() {
  constexpr size_t kStep = 16;
  std::atomic<size_t> discarding = 0;
  std::thread discarder([&] {
    for (; discarding < kHeapPages / 2; discarding += kStep) {
      Require(madvise(heap.page(discarding), kStep * kPage, MADV_DONTNEED) == 0, "madvise");
      std::fill_n(&heap.stamps[discarding], kStep, 0);
      std::this_thread::sleep_for(2ms);
    }
  });
  while (discarding < kHeapPages / 2) {
    const pid_t child = fork();
    if (child == 0) {
      heap.Check(0, discarding, "a fork after madvise");
      heap.Check(discarding + kStep, 8 * kStep, "a fork before madvise");
      _exit(0);
    }
    AwaitSuccess(child);
  }
  discarder.join();
}

void OutliveTheMainThread() {
  SendAgentAway();
  std::thread([] {
    for (int pass = 0; pass < 2; ++pass) CheckAndBePagedAgain();
    Say("ok");
  }).detach();
  pthread_exit(nullptr);
}

// Without Truce, Linux joins the two mappings.
void MremapAcrossMappings() {
  constexpr size_t kAdded = 64;
  void* arena = mmap(nullptr, heap.size() + (kAdded + 1) * kPage, PROT_NONE, kAnonymous, -1, 0);
  Require(mmap(arena, heap.size(), PROT_READ | PROT_WRITE, kAnonymous | MAP_FIXED, -1, 0) == arena,
          "mmap");
  munmap(heap.base, heap.size());
  heap.base = static_cast<std::byte*>(arena);
  heap.Write(0, kHeapPages, kRandom);
  AwaitPagedOut();
  Region whole = {.base = heap.base, .stamps = heap.stamps};
  whole.stamps.resize(kHeapPages + kAdded);
  Require(mmap(whole.page(kHeapPages), kAdded * kPage, PROT_READ | PROT_WRITE,
               kAnonymous | MAP_FIXED, -1, 0) != MAP_FAILED,
          "mmap");
  whole.Write(kHeapPages, kAdded, kRandom);

  Require(mremap(whole.base, whole.size(), 2 * whole.size(), 0) == MAP_FAILED && errno == ENOMEM,
          "it grew over its neighbour");
  void* moved = mremap(whole.base, whole.size(), 2 * whole.size(), MREMAP_MAYMOVE);
  Require(moved != MAP_FAILED, "mremap");
  Require(msync(whole.base, kPage, MS_ASYNC) != 0, "the source is still mapped");
  heap.base = whole.base = static_cast<std::byte*>(moved);
  whole.stamps.resize(2 * whole.pages());
  whole.CheckAll("mremap across mappings");
}

// The new mapping lies below the registered one.
void MremapAcrossMappingsToAFixedPlace() {
  constexpr size_t kAdded = 64;
  void* target = mmap(nullptr, heap.size(), PROT_NONE, kAnonymous, -1, 0);
  Require(mmap(heap.base, kAdded * kPage, PROT_READ | PROT_WRITE, kAnonymous | MAP_FIXED, -1, 0) ==
              heap.base,
          "mmap");
  heap.Write(0, kAdded, kRandom);
  Require(
      mremap(heap.base, heap.size(), heap.size(), MREMAP_MAYMOVE | MREMAP_FIXED, target) == target,
      "mremap");
  heap.base = static_cast<std::byte*>(target);
}

// The file's first page is a hole. The pager keeps registering mappings, as the heap is in use.
void MapSparseFiles() {
  constexpr size_t kSize = 2 * kPage;
  const int file = memfd_create("sparse", 0);
  Require(pwrite(file, "x", 1, kPage) == 1, "pwrite");
  std::atomic<bool> done = false;
  std::thread mapper([&] {
    // The file goes between two anonymous mappings, above many that take the pager a while.
    constexpr size_t kOthers = 2000;
    auto* arena =
        static_cast<char*>(mmap(nullptr, (kOthers + 3) * kPage, PROT_READ, kAnonymous, -1, 0));
    for (size_t i = 0; i < kOthers; i += 2) mprotect(arena + i * kPage, kPage, PROT_NONE);
    char* const gap = arena + kOthers * kPage;
    while (!done) {
      Require(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, kPage) == 0,
              "fallocate");
      void* mapped = mmap(gap, kSize, PROT_READ, MAP_PRIVATE | MAP_FIXED, file, 0);
      std::this_thread::sleep_for(2ms);
      const auto* bytes = static_cast<volatile char*>(mapped);
      Require(bytes[0] == 0 && bytes[kPage] == 'x', "a file's data reads as zeros");
      mmap(gap, kSize, PROT_NONE, kAnonymous | MAP_FIXED, -1, 0);
      std::this_thread::sleep_for(1ms);
    }
  });
  for (int pass = 0; pass < 6; ++pass) heap.CheckAll("mapping files");
  done = true;
  mapper.join();
}

// As OpenSSH's sandbox does.
void LowerTheDescriptorLimit() {
  const rlimit one = {1, 1};
  Require(setrlimit(RLIMIT_NOFILE, &one) == 0 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0,
          "entering the sandbox");
}

// As Go does. A fault in the agent's start would reset the handler.
void UseOwnThreadPointer() {
#if defined(__x86_64__)
  static std::array<uint64_t, 64> storage;
  static constexpr timespec kSleep = {.tv_nsec = 500'000'000};
  constexpr long kSetFs = 0x1002;
  signal(SIGSEGV, _exit);
  const volatile long libcs = reinterpret_cast<long>(__builtin_thread_pointer());
  SendAgentAway();
  agent::SystemCall(SYS_arch_prctl, kSetFs, reinterpret_cast<long>(storage.data()));
  agent::SystemCall(SYS_nanosleep, reinterpret_cast<long>(&kSleep));
  agent::SystemCall(SYS_arch_prctl, kSetFs, libcs);
  Require(signal(SIGSEGV, SIG_DFL) == _exit, "the handler is gone");
#endif
}

void RegisterOwnUserfaultfd() {
  const auto userfault = static_cast<int>(syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY));
  uffdio_api api = {.api = UFFD_API};
  Require(ioctl(userfault, UFFDIO_API, &api) == 0, "UFFDIO_API");
  std::this_thread::sleep_for(100ms);
  uffdio_register request = {.range = {reinterpret_cast<uint64_t>(heap.base), heap.size()},
                             .mode = UFFDIO_REGISTER_MODE_MISSING};
  Require(ioctl(userfault, UFFDIO_REGISTER, &request) == 0, "UFFDIO_REGISTER");
}

// Before Linux 6.13 the call fails, and must leave the pages as they are.
void GuardAndUnguard() {
  const size_t size = heap.size() / 2;
  if (madvise(heap.base, size, abi::kGuardInstall) != 0) return;
  Require(madvise(heap.base, size, abi::kGuardRemove) == 0, "MADV_GUARD_REMOVE");
  std::fill_n(heap.stamps.begin(), kHeapPages / 2, 0);
}

void SleepWhileTheAgentStarts() {
  static constexpr timespec kSleep = {.tv_nsec = 200'000'000};
  const int timer = timerfd_create(CLOCK_MONOTONIC, 0);
  const int epoll = epoll_create1(0);
  epoll_event event = {.events = EPOLLIN};
  Require(epoll_ctl(epoll, EPOLL_CTL_ADD, timer, &event) == 0, "epoll_ctl");
  sigset_t mask{};
  sigaddset(&mask, SIGUSR2);
  sigprocmask(SIG_SETMASK, &mask, nullptr);
  const sigset_t none{};
  uint64_t ticks = 0;
  const std::vector<std::function<bool()>> sleeps = {
      [] { return nanosleep(&kSleep, nullptr) == 0; },
      [&] { return ppoll(nullptr, 0, &kSleep, &none) == 0; },
      [&] { return read(timer, &ticks, sizeof(ticks)) == sizeof(ticks); },
      [&] { return epoll_wait(epoll, &event, 1, -1) == 1; }};
  for (const auto& sleep : sleeps) {
    // On a busy machine it may take some tries until the start falls within the sleep.
    for (bool started_meanwhile = false; !started_meanwhile;) {
      SendAgentAway();
      const auto start = std::chrono::steady_clock::now();
      const itimerspec once = {.it_value = kSleep};
      timerfd_settime(timer, 0, &once, nullptr);
      const bool alone = CountThreads() == 1;
      Require(sleep() && std::chrono::steady_clock::now() - start >= 200ms,
              "a sleep was cut short");
      started_meanwhile = alone && CountThreads() == 2;
    }
    sigprocmask(SIG_SETMASK, nullptr, &mask);
    Require(sigismember(&mask, SIGUSR2) == 1 && sigismember(&mask, SIGUSR1) == 0,
            "the signal mask");
  }
  Require(__libc_single_threaded != 0, "libc knows of the agent's thread");
}

void ComputeWhileTheAgentStarts() {
  const volatile double seed = 1;
  const auto compute = [&] {
    std::array<double, 4> values = {seed, 2, 3, 4};
    for (int step = 0; step < 2'000'000; ++step) {
      for (double& value : values) value = value * 0.999999 + step;
    }
    return values;
  };
  const auto expected = compute();
  for (int round = 0; round < 5; ++round) {
    SendAgentAway();
    errno = EDOM;
    do {
      Require(compute() == expected && errno == EDOM, "a register has changed");
    } while (CountThreads() == 1);
  }
}

// Neither writes, so the heap stays shared.
void HoldWithChild() {
  if (fork() == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    pause();
  }
  Hold();
}

// It holds a heap that has a page which was never touched.
void HoldWithHole() {
  Require(madvise(heap.page(1), kPage, MADV_DONTNEED) == 0, "madvise");
  heap.stamps[1] = 0;
  dprintf(STDERR_FILENO, "%p", heap.base);
  Hold();
}

}  // namespace

std::map<std::string, Scenario> ScenariosAboutTheAgent() {
  return {
      {"stay-alone", {StayAlone, kRandom, false}},
      {"hold-in-sandbox", {HoldInSandbox}},
      {"hold-after-threaded-fork-without-libc", {HoldAfterThreadedForkWithoutLibc}},
      {"kill-pager-after-fork-without-libc", {KillPagerAfterForkWithoutLibc}},
      {"hold-with-child", {HoldWithChild, kRandom, false}},
      {"hold-with-hole", {HoldWithHole}},
      {"ProbeSeccompAndCountThreads", {ProbeSeccompAndCountThreads}},
      {"FilterAllThreads", {FilterAllThreads}},
      {"ForkInAnotherNetwork", {ForkInAnotherNetwork}},
      {"ForkWhereThePagerIsOutOfReach", {ForkWhereThePagerIsOutOfReach}},
      {"ForkWithoutLibc", {ForkWithoutLibc}},
      {"ForkBesideMadvise", {ForkBesideMadvise}},
      {"OutliveTheMainThread", {OutliveTheMainThread}},
      {"MremapAcrossMappings", {MremapAcrossMappings}},
      {"MremapAcrossMappingsToAFixedPlace", {MremapAcrossMappingsToAFixedPlace}},
      {"MapSparseFiles", {MapSparseFiles}},
      {"LowerTheDescriptorLimit", {LowerTheDescriptorLimit}},
      {"UseOwnThreadPointer", {UseOwnThreadPointer}},
      {"RegisterOwnUserfaultfd", {RegisterOwnUserfaultfd}},
      {"GuardAndUnguard", {GuardAndUnguard}},
      {"SleepWhileTheAgentStarts", {SleepWhileTheAgentStarts}},
      {"ComputeWhileTheAgentStarts", {ComputeWhileTheAgentStarts}},
  };
}

}  // namespace truce::torture
