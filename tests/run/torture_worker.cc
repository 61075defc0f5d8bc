#include "tests/run/torture_worker.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <mutex>
#include <thread>

namespace truce::torture {
namespace {

constexpr size_t kRegions = 6;
constexpr size_t kLargestRegion = 1200;
constexpr int kReadWrite = PROT_READ | PROT_WRITE;

constexpr unsigned kBlockBit = 1U << kRegions;

std::array<std::atomic<const Worker*>, 16> workers;
std::atomic<size_t> workers_made = 0;
std::atomic<int> forks_under_way = 0;

thread_local const Region* checked_in_handler = nullptr;

void CheckInHandler(int /*signal*/) { checked_in_handler->CheckAll("a signal"); }

std::byte* Map(void* where, size_t pages, int flags) {
  void* base = mmap(where, pages * kPage, kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
  Require(base != MAP_FAILED, "mmap");
  return static_cast<std::byte*>(base);
}

void AwaitSuccess(pid_t child) {
  int status = 0;
  Require(child > 0 && waitpid(child, &status, 0) == child, "waitpid");
  Require(WIFEXITED(status) && WEXITSTATUS(status) == 0, "a child failed");
}

}  // namespace

Worker::Worker(uint64_t seed, const std::string& file, const std::vector<std::string>& only)
    : random_(seed),
      file_(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600)),
      direct_file_(
          open((file + ".direct").c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_DIRECT, 0600)) {
  Require(file_ >= 0 && direct_file_ >= 0, "cannot make a file");
  std::signal(SIGUSR1, CheckInHandler);
  mallopt(M_MMAP_THRESHOLD, 32 * kPage);  // Or it would rise, and realloc would stop remapping.
  const std::vector<Operation> all = {
      {"write", 40, &Worker::Write},
      {"read", 40, &Worker::Read},
      {"mmap", 4, &Worker::Replace},
      {"munmap", 4, &Worker::Trim},
      {"map-over", 4, &Worker::MapOver},
      {"mremap", 12, &Worker::Resize},
      {"realloc", 4, &Worker::Reallocate},
      {"mremap-fixed", 4, &Worker::MoveFixed},
      {"mremap-keep", 2, &Worker::MoveAndKeep},
      {"mprotect", 3, &Worker::Protect},
      {"mlock", 2, &Worker::Lock},
      {"dontneed", 12, &Worker::DontNeed},
      {"free", 4, &Worker::Free},
      {"age", 4, &Worker::Age},
      {"brk", 2, &Worker::GrowBreak},
      {"fork", 1, &Worker::Fork},
      {"fork-and-work", 1, &Worker::ForkAndWork},
      {"wipeonfork", 1, &Worker::ForkWiping},
      {"daemonize", 1, &Worker::ForkAndOutlive},
      {"clone", 1, &Worker::BareClone},
      {"exec", 1, &Worker::VforkAndExec},
      {"file", 4, &Worker::ThroughFile},
      {"direct", 4, &Worker::ThroughDirectFile},
      {"futex", 4, &Worker::Futex},
      {"signal", 2, &Worker::Signal},
      {"thread", 3, &Worker::Thread},
      {"sleep", 4, &Worker::Sleep},
  };
  for (const Operation& operation : all) {
    if (only.empty() || std::ranges::count(only, operation.name) > 0) {
      operations_.insert(operations_.end(), operation.weight, operation);
    }
  }
  Require(!operations_.empty(), "no such operation");
  while (regions_.size() < kRegions) regions_.push_back(NewRegion());
  listed_ = &workers.at(workers_made++);
  *listed_ = this;
}

Worker::~Worker() {
  *listed_ = nullptr;
  free(block_.base);
  close(file_);
  close(direct_file_);
}

void Worker::Step() {
  (this->*operations_[Below(operations_.size())].run)();
  in_use_ = 0;
}

void Worker::CheckAll(const char* after) const {
  for (const Region& region : regions_) region.CheckAll(after);
  block_.CheckAll(after);
}

void Worker::CheckAllThatWasLive(const char* after) const {
  for (const Worker* worker : workers) {
    if (worker == nullptr) continue;
    const unsigned in_use = worker == this ? 0 : worker->in_use_.load();
    for (size_t i = 0; i < kRegions; ++i) {
      if ((in_use & 1U << i) == 0) worker->regions_[i].CheckAll(after);
    }
    if ((in_use & kBlockBit) == 0) worker->block_.CheckAll(after);
  }
}

Region& Worker::AnyRegion() {
  const size_t index = Below(kRegions);
  in_use_ |= 1U << index;
  return regions_[index];
}

Stamp Worker::NewStamp() { return Below(16) == 0 ? 0 : (random_() & 0xfffff000) | 1; }

Region Worker::NewRegion() {
  Region region = {.stamps = std::vector<Stamp>(1 + Below(kLargestRegion))};
  region.base = Map(nullptr, region.pages(), 0);
  if (Below(4) == 0) madvise(region.base, region.size(), MADV_HUGEPAGE);
  region.Write(0, region.pages() - Below(region.pages()) / 4, NewStamp());
  return region;
}

Worker::Span Worker::AnySpan(size_t most_pages) {
  Region& region = AnyRegion();
  const size_t first = Below(region.pages());
  return {region, first, 1 + Below(std::min(region.pages() - first, Below(2) * most_pages + 1))};
}

void Worker::InChild(const std::function<int()>& make_child, const std::function<void()>& work) {
  ++forks_under_way;
  const pid_t child = make_child();
  --forks_under_way;
  if (child == 0) {
    work();
    _exit(0);
  }
  Write();  // Neither may see what the other does from now on.
  AwaitSuccess(child);
}

void Worker::Write() {
  const Span span = AnySpan();
  span.Check("nothing");
  span.region.Write(span.first, span.count, NewStamp());
}

void Worker::Read() { AnySpan().Check("nothing"); }

void Worker::Replace() {
  Region& region = AnyRegion();
  Require(munmap(region.base, region.size()) == 0, "munmap");
  region = NewRegion();
}

void Worker::Trim() {
  Region& region = AnyRegion();
  const size_t cut = Below(region.pages()) / 2;
  if (cut == 0) return;
  Require(munmap(region.base, cut * kPage) == 0, "munmap");
  region.base += cut * kPage;
  region.stamps.erase(region.stamps.begin(), region.stamps.begin() + static_cast<ptrdiff_t>(cut));
}

void Worker::MapOver() {
  const Span span = AnySpan();
  Map(span.start(), span.count, MAP_FIXED);
  span.Zero();
  span.region.may_be_split = true;
}

void Worker::Resize() {
  Region& region = AnyRegion();
  const size_t pages = 1 + Below(kLargestRegion);
  if (region.may_be_split && pages > region.pages()) return;
  void* base = mremap(region.base, region.size(), pages * kPage, MREMAP_MAYMOVE);
  Require(base != MAP_FAILED, "mremap");
  region.base = static_cast<std::byte*>(base);
  region.stamps.resize(pages);
}

void Worker::Reallocate() {
  in_use_ |= kBlockBit;
  const size_t pages = 1 + Below(kLargestRegion);
  const size_t kept = std::min(pages, block_.pages());
  block_.base = static_cast<std::byte*>(realloc(block_.base, pages * kPage));
  Require(block_.base != nullptr, "realloc");
  block_.stamps.resize(pages);
  block_.Write(kept, pages - kept, NewStamp());
  block_.Check(Below(pages), 1, "realloc");
}

void Worker::MoveFixed() {
  Region& from = AnyRegion();
  Region& onto = AnyRegion();
  if (&from == &onto || from.may_be_split || from.pages() > onto.pages()) return;
  Require(mremap(from.base, from.size(), onto.size(), MREMAP_MAYMOVE | MREMAP_FIXED, onto.base) ==
              onto.base,
          "mremap onto a region");
  from.stamps.resize(onto.pages());
  onto = {.base = onto.base, .stamps = std::move(from.stamps)};
  from = NewRegion();
}

void Worker::MoveAndKeep() {
  Region& region = AnyRegion();
  if (region.may_be_split) return;
  void* base =
      mremap(region.base, region.size(), region.size(), MREMAP_MAYMOVE | MREMAP_DONTUNMAP, nullptr);
  Require(base != MAP_FAILED, "mremap with MREMAP_DONTUNMAP");
  const Region left = {.base = region.base, .stamps = std::vector<Stamp>(region.pages())};
  left.Check(Below(left.pages()), 1, "MREMAP_DONTUNMAP");
  munmap(left.base, left.size());
  region.base = static_cast<std::byte*>(base);
}

void Worker::Protect() {
  const Span span = AnySpan();
  span.region.may_be_split = true;
  Require(mprotect(span.start(), span.size(), PROT_NONE) == 0, "mprotect");
  Sleep();
  Require(mprotect(span.start(), span.size(), PROT_READ) == 0, "mprotect");
  span.Check("mprotect");
  Require(mprotect(span.start(), span.size(), kReadWrite) == 0, "mprotect");
}

void Worker::Lock() {
  const Span span = AnySpan(100);
  span.region.may_be_split = true;
  Require(mlock(span.start(), span.size()) == 0, "mlock");
  Sleep();
  std::vector<unsigned char> resident(span.count);
  Require(mincore(span.start(), span.size(), resident.data()) == 0, "mincore");
  Require(std::ranges::count(resident, 0) == 0, "a locked page is missing");
  span.Check("mlock");
  Require(munlock(span.start(), span.size()) == 0, "munlock");
}

void Worker::DontNeed() {
  const Span span = AnySpan();
  Require(madvise(span.start(), span.size(), MADV_DONTNEED) == 0, "MADV_DONTNEED");
  span.Zero();
  if (Below(2) == 0) span.Check("MADV_DONTNEED");
}

void Worker::Free() {
  const Span span = AnySpan();
  Require(madvise(span.start(), span.size(), MADV_FREE) == 0, "MADV_FREE");
  if (Below(2) == 0) Sleep();
  // Until it is written again, a page may keep its content or lose it. One write settles which.
  for (size_t i = span.first; i < span.first + span.count; ++i) {
    const volatile uint64_t zero = 0;  // A compiler may turn the addition of a known 0 into a load.
    __atomic_fetch_add(reinterpret_cast<uint64_t*>(span.region.page(i)), zero, __ATOMIC_SEQ_CST);
    if (PageHolds(span.region.page(i), 0)) span.region.stamps[i] = 0;
  }
  span.Check("MADV_FREE");
}

// Linux's own pager is at work on a region meanwhile.
void Worker::Age() {
  const Region& region = AnyRegion();
  const int advice = Below(2) == 0 ? MADV_COLD : MADV_PAGEOUT;
  const std::jthread ager([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) madvise(region.base, region.size(), advice);
  });
  Sleep();
  region.CheckAll("aging");
}

void Worker::GrowBreak() {
  // Only the main thread's malloc moves the break, and that thread only waits.
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  Region top = {.stamps = std::vector<Stamp>(1 + Below(400))};
  const auto growth = static_cast<intptr_t>(top.size() + kPage);
  const auto old_break = reinterpret_cast<intptr_t>(sbrk(growth));
  Require(old_break != -1, "sbrk");
  top.base = reinterpret_cast<std::byte*>((old_break + kPage - 1) / kPage * kPage);
  top.CheckAll("growing the break");
  top.Write(0, top.pages(), NewStamp());
  Read();
  Sleep();
  top.Check(0, top.pages() / 2, "using the break");
  sbrk(-growth);
}

void Worker::Fork() {
  InChild(fork, [&] {
    CheckAllThatWasLive("fork");
    for (int i = 0; i < 4; ++i) Write();
    Sleep();
    if (Below(4) == 0) InChild(fork, [&] { AnyRegion().CheckAll("a second fork"); });
    AnyRegion().CheckAll("running as a child");
  });
}

// The child has one thread, and lives long enough to be paged. So its own children inherit pages
// that are evicted, which the children of a process with threads never do.
void Worker::ForkAndWork() {
  InChild(fork, [&] {
    constexpr std::array kSteps = {&Worker::Write,    &Worker::Replace,   &Worker::Trim,
                                   &Worker::Resize,   &Worker::MoveFixed, &Worker::Reallocate,
                                   &Worker::DontNeed, &Worker::Sleep};
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    for (int i = 0; i < 12; ++i) (this->*kSteps[Below(kSteps.size())])();
    if (Below(2) == 0) return ForkWiping();
    InChild(fork, [&] { CheckAllThatWasLive("the fork of a paged child"); });
  });
}

void Worker::ForkWiping() {
  const Span span = AnySpan();
  span.region.may_be_split = true;
  const bool wipe = Below(2) == 0;
  Require(madvise(span.start(), span.size(), wipe ? MADV_WIPEONFORK : MADV_DONTFORK) == 0,
          "madvise");
  const auto fork_and_undo = [&] {
    const pid_t child = fork();
    if (child != 0) madvise(span.start(), span.size(), wipe ? MADV_KEEPONFORK : MADV_DOFORK);
    return child;
  };
  InChild(fork_and_undo, [&] {
    if (!wipe) Map(span.start(), span.count, MAP_FIXED);
    Sleep();
    span.Zero();
    CheckAllThatWasLive("a fork that wipes");
  });
}

void Worker::ForkAndOutlive() {
  std::array<int, 2> verdict{};
  Require(pipe2(verdict.data(), O_CLOEXEC) == 0, "pipe");
  InChild(fork, [&] {
    if (fork() != 0) return;
    CheckAllThatWasLive("outliving the parent");
    Require(write(verdict[1], "y", 1) == 1, "write");
  });
  close(verdict[1]);
  char answer = 0;
  Require(read(verdict[0], &answer, 1) == 1, "an orphan failed");
  close(verdict[0]);
}

void Worker::BareClone() {
  InChild([] { return static_cast<int>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0)); },
          [&] { CheckAllThatWasLive("a bare clone"); });
}

void Worker::VforkAndExec() {
  const Span span = AnySpan();
  const pid_t child = vfork();
  if (child == 0) {
    span.Check("vfork");
    execl("/bin/true", "true", nullptr);
    _exit(1);
  }
  AwaitSuccess(child);
}

void Worker::ThroughFile() { Through(file_); }

void Worker::ThroughDirectFile() {
  Through(direct_file_);
  // A fork copies a pinned page at once, perhaps before its data arrives, and may copy the model
  // later. So the region stays in use until any fork that overlapped the read is over.
  while (forks_under_way > 0) std::this_thread::sleep_for(std::chrono::microseconds(100));
}

void Worker::Through(int fd) {
  const Span from = AnySpan();
  const auto size = static_cast<ssize_t>(from.size());
  Require(pwrite(fd, from.start(), size, 0) == size, "pwrite");
  const std::vector<Stamp> stamps(&from.region.stamps[from.first],
                                  &from.region.stamps[from.first] + from.count);
  const Span to = AnySpan(from.count - 1);
  Require(pread(fd, to.start(), to.size(), 0) == static_cast<ssize_t>(to.size()), "pread");
  std::copy_n(stamps.begin(), to.count, &to.region.stamps[to.first]);
  to.Check("a trip through a file");
}

void Worker::Futex() {
  const Span span = AnySpan(0);
  const timespec brief = {.tv_nsec = 1000};
  const int flags = Below(2) == 0 ? FUTEX_PRIVATE_FLAG : 0;
  // It times out only if the kernel found the value that belongs there.
  const long result =
      syscall(SYS_futex, span.start(), FUTEX_WAIT | flags, span.region.stamps[span.first], &brief);
  Require(result == 0 || errno == ETIMEDOUT, "futex");
}

void Worker::Signal() {
  checked_in_handler = &AnyRegion();
  Require(raise(SIGUSR1) == 0, "raise");
}

void Worker::Thread() {
  std::thread([&] {
    Read();
    Sleep();
  }).join();
}

void Worker::Sleep() { std::this_thread::sleep_for(std::chrono::microseconds(Below(10'000))); }

}  // namespace truce::torture
