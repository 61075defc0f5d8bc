// truce-guest SCENARIO: fills a heap, does one awkward thing, and checks every byte. It prints "ok"
// if all went well. The scenarios that wait to be paged out need `truce run --limit 8M`.

#include "tests/run/guest.h"

#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdio>
#include <filesystem>
#include <fstream>
#include <map>
#include <random>
#include <string>
#include <thread>

extern "C" int capset(cap_user_header_t header, cap_user_data_t data);

namespace truce::torture {
namespace {

using namespace std::chrono_literals;

constexpr size_t kBlockSize = 1 << 20;  // malloc gives it a mapping of its own.
constexpr Stamp kCompressible = 0x80000001;
constexpr uid_t kNobody = 65534;

// False at the end of the input.
bool AwaitLine() {
  char c = 0;
  while (read(STDIN_FILENO, &c, 1) == 1) {
    if (c == '\n') return true;
  }
  return false;
}

void Fill(Stamp stamp) {
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | (heap.base != nullptr ? MAP_FIXED : 0);
  void* base = mmap(heap.base, kHeapPages * kPage, PROT_READ | PROT_WRITE, flags, -1, 0);
  Require(base != MAP_FAILED, "mmap");
  heap = {.base = static_cast<std::byte*>(base), .stamps = std::vector<Stamp>(kHeapPages)};
  heap.Write(0, kHeapPages, stamp);
}

// Faults and forks without a pause, until its input ends.
void Churn() {
  Say("ready");
  std::minstd_rand random(getpid());
  for (pollfd input = {STDIN_FILENO, POLLIN}; poll(&input, 1, 0) == 0;) {
    const size_t first = random() % (kHeapPages - 64);
    heap.Check(first, 64, "churning");
    heap.Write(first, 32, kRandom + random() % 1'000'000);
    if (random() % 4 != 0) continue;
    const pid_t child = fork();
    if (child == 0) {
      heap.Check(random() % (kHeapPages - 256), 256, "a fork");
      _exit(0);
    }
    AwaitSuccess(child);
  }
}

void MapAnew() {
  Say("ready");
  AwaitLine();
  heap.Check(0, kHeapPages / 8, "nothing");
  std::this_thread::sleep_for(100ms);
  Fill(kRandom + kHeapPages);
  Hold();
}

void ReadScattered() {
  for (size_t page = 0; page < kHeapPages / 2; page += 2) heap.Check(page, 1, "nothing");
  Hold();
}

// Each piece is a mapping that the pager has not seen.
void GrowInPieces() {
  constexpr size_t kPiecePages = 256;
  std::vector<Region> pieces(128);
  for (Region& piece : pieces) {
    void* base = mmap(nullptr, kPiecePages * kPage, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    piece = {.base = static_cast<std::byte*>(base), .stamps = std::vector<Stamp>(kPiecePages)};
    piece.Write(0, kPiecePages, kRandom);
  }
  Hold();
}

// For each line of input it reads from every page, and checks nothing.
void TouchOnRequest() {
  Say("ready");
  while (AwaitLine()) {
    for (size_t page = 0; page < kHeapPages; ++page) {
      [[maybe_unused]] const std::byte first = *static_cast<volatile std::byte*>(heap.page(page));
    }
    Say("touched");
  }
}

void CloseEverything() {
  Require(close_range(3, ~0U, 0) == 0 && close(STDIN_FILENO) == 0, "close");
  Require(open("/dev/null", O_RDONLY) == 0 && dup(0) == 3, "the agent has a visible descriptor");
  CheckAndBePagedAgain();
}

void Daemonize() {
  Require(daemon(0, 1) == 0, "daemon");
  CheckAndBePagedAgain();
}

void ForkAndBePaged() {
  heap.CheckAll("nothing");
  const pid_t child = fork();
  // Neither writes, so what was resident stays shared.
  CheckAndBePagedAgain();
  heap.CheckAll("a fork");
  if (child == 0) _exit(0);
  AwaitSuccess(child);
}

// On one processor, the thread that waited for the fork's lock reports first.
void ForkBesideMunmap() {
  cpu_set_t here{};
  CPU_SET(sched_getcpu(), &here);
  Require(sched_setaffinity(0, sizeof(here), &here) == 0, "sched_setaffinity");
  std::atomic<size_t> unmapped = 0;
  std::thread forker([&] {
    const sched_param none{};
    Require(sched_setscheduler(0, SCHED_IDLE, &none) == 0, "sched_setscheduler");
    while (unmapped < kHeapPages / 2) {
      const pid_t child = fork();
      if (child == 0) {
        for (size_t page = unmapped; page < unmapped + 2; ++page) {
          if (msync(heap.page(page), kPage, MS_ASYNC) == 0) heap.Check(page, 1, "a fork");
        }
        _exit(0);
      }
      AwaitSuccess(child);
    }
  });
  for (; unmapped < kHeapPages / 2; ++unmapped) {
    munmap(heap.page(unmapped), kPage);
    std::this_thread::sleep_for(200us);
  }
  forker.join();
  heap.base = heap.page(unmapped);
  heap.stamps.erase(heap.stamps.begin(), heap.stamps.begin() + kHeapPages / 2);
}

// Beside a second thread, it makes a mapping longer for each line of input.
void GrowOnRequest(void* (*grow)(void* block, size_t size), void* block) {
  std::thread(pause).detach();
  for (size_t size = kBlockSize; AwaitLine(); size *= 2) {
    block = grow(block, size);
    Require(block != nullptr && block != MAP_FAILED, "growing");
    Say("checked");
  }
}

void MremapOnRequest() {
  Say("ready");
  GrowOnRequest(
      [](void* block, size_t size) { return mremap(block, size, 2 * size, MREMAP_MAYMOVE); },
      mmap(nullptr, kBlockSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
}

void ReallocOnRequest() {
  Say("ready");
  GrowOnRequest([](void* block, size_t size) { return realloc(block, 2 * size); },
                malloc(kBlockSize));
}

void BareCloneAndExit() {
  if (syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) != 0) _exit(0);
  usleep(2'000'000);  // Longer than a pager lingers.
}

void RequireAllThreadsAreNobody() {
  for (const auto& task : std::filesystem::directory_iterator("/proc/self/task")) {
    std::ifstream status(task.path() / "status");
    for (std::string line; std::getline(status, line);) {
      Require(!line.starts_with("Uid:") || line == "Uid:\t65534\t65534\t65534\t65534",
              line.c_str());
    }
  }
}

void DropPrivileges() {
  Require(setgroups(0, nullptr) == 0 && setgid(kNobody) == 0 && setuid(kNobody) == 0, "setuid");
  RequireAllThreadsAreNobody();
  ForkAndBePaged();
}

// As setpriv does it. libc aborts if setgid works in one thread and not in another.
void KeepOneCapability() {
  Require(prctl(PR_SET_KEEPCAPS, 1) == 0 && setuid(kNobody) == 0, "setuid");
  __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, 2> sets = {{{1 << CAP_SETGID, 1 << CAP_SETGID, 0}}};
  Require(capset(&header, sets.data()) == 0 && setgid(kNobody) == 0, "setgid");
  RequireAllThreadsAreNobody();
  CheckAndBePagedAgain();
}

void UnshareUser() {
  Require(unshare(CLONE_NEWUSER) == 0, "unshare");
  CheckAndBePagedAgain();
}

void Seccomp() {
  Require(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0, "seccomp");
  heap.CheckAll("seccomp");
  syscall(SYS_exit, write(STDOUT_FILENO, "ok\n", 3) == 3 ? 0 : 1);
}

void EndByPthreadExit() {
  std::thread([] {
    heap.CheckAll("the main thread's end");
    Say("ok");
  }).detach();
  pthread_exit(nullptr);
}

// The thread touches nothing on its way out, so its control block is as cold as can be.
void JoinColdThread() {
  std::array<int, 2> gate{};
  Require(pipe(gate.data()) == 0, "pipe");
  std::thread thread([fd = gate[0]] {
    char c = 0;
    syscall(SYS_read, fd, &c, 1);
    syscall(SYS_exit, 0);
  });
  for (int pass = 0; pass < 3; ++pass) CheckAndBePagedAgain();
  const pthread_t handle = thread.native_handle();
  unsigned char resident = 0;
  mincore(reinterpret_cast<void*>(handle / kPage * kPage), kPage, &resident);
  Require(resident == 1, "a thread's control block was paged out");
  close(gate[1]);
  thread.join();
}

// A debugger reads all of a block, and fails if a part is away.
void StraddleControlBlock() {
  constexpr size_t kPages = 32;
  void* stacks = mmap(nullptr, 3 * kPages * kPage, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
  const auto sleep_on = [&](size_t first_page, size_t size) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, static_cast<char*>(stacks) + first_page * kPage, size);
    pthread_t thread = 0;
    const auto sleep = [](void*) -> void* {
      while (true) pause();
    };
    Require(pthread_create(&thread, &attributes, sleep, nullptr) == 0, "pthread_create");
  };
  sleep_on(0, kPages * kPage);
  sleep_on(kPages, kPages * kPage + 256);
  for (int pass = 0; pass < 6; ++pass) CheckAndBePagedAgain();
  std::array<unsigned char, 3 * kPages> resident{};
  mincore(stacks, resident.size() * kPage, resident.data());
  Require(resident[kPages] == 0, "the page after a control block was never paged out");
  Require(resident[2 * kPages] == 1, "the end of a control block was paged out");
}

void LockAll() {
  Require(mlockall(MCL_CURRENT | MCL_ONFAULT) == 0, "mlockall");
  heap.CheckAll("mlockall");
  std::this_thread::sleep_for(300ms);
  std::vector<unsigned char> resident(kHeapPages);
  mincore(heap.base, heap.size(), resident.data());
  Require(std::ranges::count(resident, 0) == 0, "a locked page is missing");
}

// The faults come inside the filesystem's requests.
void ThroughFile() {
  for (const int flags : {0, O_DIRECT}) {
    const int fd = open("file", O_RDWR | O_CREAT | O_TRUNC | flags, 0600);
    const auto size = static_cast<ssize_t>(heap.size());
    Require(write(fd, heap.base, size) == size, "write");
    const std::vector<Stamp> written = heap.stamps;
    heap.Write(0, kHeapPages, kRandom + kHeapPages + flags + 1);
    AwaitPagedOut();
    Require(pread(fd, heap.base, size, 0) == size && close(fd) == 0, "read");
    heap.stamps = written;
    CheckAndBePagedAgain();
  }
}

}  // namespace

Region heap;

void Say(const char* line) { dprintf(STDOUT_FILENO, "%s\n", line); }

void AwaitPagedOut() {
  std::vector<unsigned char> resident(kHeapPages);
  for (int tries = 0; tries < 3000; ++tries) {
    Require(mincore(heap.base, heap.size(), resident.data()) == 0, "mincore");
    if (std::ranges::count(resident, 0) > std::ssize(resident) / 2) return;
    std::this_thread::sleep_for(10ms);
  }
  Fail("the heap was never paged out");
}

void CheckAndBePagedAgain() {
  heap.CheckAll("the scenario");
  AwaitPagedOut();
}

void AwaitSuccess(pid_t child) {
  int status = 0;
  Require(waitpid(child, &status, 0) == child && status == 0, "a child failed");
}

void Hold() {
  Say("ready");
  while (AwaitLine()) {
    heap.CheckAll("waiting");
    Say("checked");
  }
}

}  // namespace truce::torture

int main(int argc, char** argv) {
  using namespace truce::torture;
  std::map<std::string, Scenario> scenarios = {
      {"hold", {Hold}},
      {"hold-anywhere", {Hold, kRandom, false}},
      {"hold-zeros", {Hold, 0}},
      {"hold-compressible", {Hold, kCompressible}},
      {"churn", {Churn}},
      {"map-anew", {MapAnew}},
      {"read-scattered", {ReadScattered}},
      {"grow-in-pieces", {GrowInPieces}},
      {"touch-on-request", {TouchOnRequest}},
      {"mremap", {MremapOnRequest}},
      {"realloc", {ReallocOnRequest}},
      {"CloseEverything", {CloseEverything}},
      {"Daemonize", {Daemonize}},
      {"ForkAndBePaged", {ForkAndBePaged}},
      {"ForkBesideMunmap", {ForkBesideMunmap}},
      {"BareCloneAndExit", {BareCloneAndExit}},
      {"DropPrivileges", {DropPrivileges}},
      {"KeepOneCapability", {KeepOneCapability}},
      {"UnshareUser", {UnshareUser}},
      {"Seccomp", {Seccomp}},
      {"EndByPthreadExit", {EndByPthreadExit}},
      {"JoinColdThread", {JoinColdThread}},
      {"StraddleControlBlock", {StraddleControlBlock}},
      {"LockAll", {LockAll}},
      {"ThroughFile", {ThroughFile}},
  };
  scenarios.merge(ScenariosAboutTheAgent());
  Require(argc == 2 && scenarios.contains(argv[1]), "usage: truce-guest SCENARIO");
  const Scenario& scenario = scenarios.at(argv[1]);
  Fill(scenario.content);
  if (scenario.paged_out_first) AwaitPagedOut();
  scenario.run();
  heap.CheckAll("all");
  Say("ok");
}
