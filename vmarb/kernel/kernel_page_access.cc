#include "vmarb/kernel/kernel_page_access.h"

#include <fmt/format.h>
#include <linux/capability.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cinttypes>
#include <climits>
#include <cstdio>
#include <ctime>
#include <thread>

#include "base/capability.h"
#include "base/proc_text.h"
#include "vmarb/kernel/process_identity.h"

namespace truce {
namespace {

// /proc/PID/pagemap has eight bytes for each page, mapped or not.
constexpr uint64_t kLargestRangeToCount = uint64_t{1} << 30;
constexpr uint64_t kPresentAndExclusive = uint64_t{1} << 63 | uint64_t{1} << 56;

// One call of process_madvise handles less than 2 GiB.
constexpr uint64_t kLongestAdvice = uint64_t{1} << 30;

constexpr Duration kFirstWaitForSwap = std::chrono::milliseconds(1);
constexpr Duration kLastWaitForSwap = std::chrono::milliseconds(256);

// Locked, under a userfaultfd, device memory, or from the pool of huge pages.
constexpr std::array kFlagsThatForbidSwapping = {" lo", " um", " uw", " ui", " io", " pf", " ht"};

// `entry` is one mapping's lines of smaps.
std::optional<SwappableMapping> ParseSmapsEntry(std::string_view entry) {
  const std::string heading(entry.substr(0, entry.find('\n')));
  SwappableMapping mapping;
  std::array<char, 5> access{};
  uint64_t inode = 0;
  if (std::sscanf(heading.c_str(), "%" SCNx64 "-%" SCNx64 " %4s %*s %*s %" SCNu64,
                  &mapping.range.begin, &mapping.range.end, access.data(), &inode) != 4 ||
      access[3] != 'p' || inode != 0) {
    return std::nullopt;
  }
  const std::string_view flags = entry.substr(entry.rfind("\nVmFlags:"));
  for (const char* flag : kFlagsThatForbidSwapping) {
    if (flags.find(flag) != std::string_view::npos) return std::nullopt;
  }
  mapping.resident = KibibytesAfter(entry, "Anonymous:");
  mapping.referenced = std::min(KibibytesAfter(entry, "Referenced:"), mapping.resident);
  if (mapping.resident == Frames(0)) return std::nullopt;
  return mapping;
}

Frames SwapCacheSize() {
  return KibibytesAfter(ReadWholeFile("/proc/meminfo").value_or(""), "SwapCached:");
}

std::optional<MemoryCounts> CountsIn(std::string_view status) {
  if (!NumberAfter(status, "RssAnon:")) return std::nullopt;
  return MemoryCounts{.anonymous = KibibytesAfter(status, "RssAnon:"),
                      .shared = KibibytesAfter(status, "RssShmem:"),
                      .swapped = KibibytesAfter(status, "VmSwap:")};
}

}  // namespace

std::vector<SwappableMapping> ParseSmaps(std::string_view text) {
  std::vector<SwappableMapping> mappings;
  // The flags are the last line of each entry.
  while (true) {
    const size_t flags = text.find("\nVmFlags:");
    const size_t end = flags == std::string_view::npos ? flags : text.find('\n', flags + 1);
    if (end == std::string_view::npos) return mappings;
    const std::optional<SwappableMapping> mapping = ParseSmapsEntry(text.substr(0, end));
    // A mapping that changes during the reading can be listed twice.
    if (mapping && (mappings.empty() || mappings.back().range.end <= mapping->range.begin)) {
      mappings.push_back(*mapping);
    }
    text.remove_prefix(end + 1);
  }
}

absl::Status KernelPageAccess::CheckSupport() {
  if (syscall(SYS_process_madvise, -1, nullptr, 0, MADV_COLD, 0) != 0 && errno == ENOSYS) {
    return Error("this kernel has no process_madvise; boot Linux 5.10 or later");
  }
  if (getpagesize() != kFrameSize) {
    return Error("this kernel's pages are not of 4 KiB; boot one whose pages are");
  }
  if (!HasCapability(CAP_SYS_NICE) || !HasCapability(CAP_SYS_PTRACE)) {
    return Error("the daemon lacks CAP_SYS_NICE or CAP_SYS_PTRACE; mount as root");
  }
  return absl::OkStatus();
}

std::optional<MemoryCounts> KernelPageAccess::Counts() const {
  const auto read = [&](const std::string& file) {
    return CountsIn(ReadWholeFile(file, directory_.get()).value_or(""));
  };
  if (const std::optional<MemoryCounts> counts = read("status")) return counts;
  // Once the main thread has ended, only the others show the process's memory.
  for (const int thread : NumberedEntries(directory_.get(), "task")) {
    std::optional<MemoryCounts> counts = read(fmt::format("task/{}/status", thread));
    if (!counts) continue;
    counts->main_thread_ended = true;
    return counts;
  }
  return std::nullopt;
}

std::optional<Frames> KernelPageAccess::ProportionalSize() const {
  const std::string text = ReadWholeFile("smaps_rollup", directory_.get()).value_or("");
  if (!NumberAfter(text, "Pss_Anon:")) return std::nullopt;
  return KibibytesAfter(text, "Pss_Anon:") + KibibytesAfter(text, "Pss_Shmem:");
}

std::optional<Duration> KernelPageAccess::CpuTime() { return CpuTimeOf(pid_); }

std::optional<Duration> KernelPageAccess::CpuTimeAfterTick() {
  timespec tick = {};
  clock_getres(CLOCK_MONOTONIC_COARSE, &tick);
  nanosleep(&tick, nullptr);
  return CpuTime();
}

std::vector<SwappableMapping> KernelPageAccess::Mappings() {
  const std::optional<std::string> text = ReadWholeFile("smaps", directory_.get());
  if (!text && errno == EACCES) refusal_ = errno;
  return ParseSmaps(text.value_or(""));
}

std::optional<Frames> KernelPageAccess::PrivatePages(AddressRange range) {
  Frames count;
  if (!ForEachPrivatePage(range, [&](uint64_t /*address*/) { count += Frames(1); })) {
    return std::nullopt;
  }
  return count;
}

bool KernelPageAccess::ForEachPrivatePage(AddressRange range,
                                          absl::FunctionRef<void(uint64_t)> visit) const {
  if (range.size() > kLargestRangeToCount) return false;
  const Fd pagemap(openat(directory_.get(), "pagemap", O_RDONLY | O_CLOEXEC));
  std::array<uint64_t, 4096> entries;
  for (uint64_t page = range.begin / kFrameSize, end = range.end / kFrameSize; page < end;) {
    const size_t wanted = std::min<uint64_t>(entries.size(), end - page);
    const ssize_t size = pread(pagemap.get(), entries.data(), wanted * sizeof(uint64_t),
                               static_cast<off_t>(page * sizeof(uint64_t)));
    if (size <= 0) return false;
    for (const uint64_t entry : std::span(entries).first(size / sizeof(uint64_t))) {
      if ((entry & kPresentAndExclusive) == kPresentAndExclusive) visit(page * kFrameSize);
      ++page;
    }
  }
  return true;
}

void KernelPageAccess::ClearReferences(std::span<const AddressRange> ranges) {
  Advise(ranges, MADV_COLD);
}

// With swap on a disk, MADV_PAGEOUT unmaps a page and starts its write, but leaves it in the swap
// cache. The kernel would later evict our cache's pages sooner than those, so lending would gain
// nothing for a long while. Only a page that is mapped and clean is freed at once. So the pages are
// mapped again while they are being written, and advised a second time when that is done.
Frames KernelPageAccess::PageOut(AddressRange range) {
  const std::optional<MemoryCounts> before = Counts();
  // The call returns the bytes advised, which says nothing of the pages that it took.
  const auto advise = [&] {
    Advise(std::span(&range, 1), MADV_PAGEOUT);
    const std::optional<MemoryCounts> now = Counts();
    return before && now ? std::max(now->swapped - before->swapped, Frames(0)) : Frames(0);
  };
  std::vector<uint64_t> pages;
  ForEachPrivatePage(range, [&](uint64_t address) { pages.push_back(address); });
  const Frames cached_before = SwapCacheSize();
  const Frames unmapped = advise();
  const bool linger = unmapped > Frames(0) && SwapCacheSize() - cached_before > unmapped / 2;
  if (!linger || !MapAgain(pages)) return unmapped;

  Frames freed;
  for (Duration pause = kFirstWaitForSwap;
       freed < unmapped - unmapped / 32 && pause <= kLastWaitForSwap; pause *= 2) {
    std::this_thread::sleep_for(pause);
    freed = advise();
  }
  return freed;
}

bool KernelPageAccess::MapAgain(std::span<const uint64_t> pages) const {
  // Reading a byte of a page is the only way to map it from outside. The bytes are thrown away.
  std::array<char, IOV_MAX> discarded;
  std::vector<iovec> bytes;
  bool mapped_any = false;
  for (; !pages.empty() && IsAlive(); pages = pages.subspan(bytes.size())) {
    bytes.clear();
    for (const uint64_t page : pages.first(std::min(pages.size(), discarded.size()))) {
      bytes.push_back({reinterpret_cast<void*>(page), 1});
    }
    const iovec sink = {discarded.data(), bytes.size()};
    mapped_any |= process_vm_readv(pid_, &sink, 1, bytes.data(), bytes.size(), 0) > 0;
  }
  return mapped_any;
}

bool KernelPageAccess::IsAlive() const { return faccessat(directory_.get(), "stat", F_OK, 0) == 0; }

void KernelPageAccess::Advise(std::span<const AddressRange> ranges, int advice) {
  const Fd pidfd = OpenPidfd(pid_);
  // If the process is still alive now, its pid cannot have been reused before pidfd_open.
  if (!pidfd.valid() || !IsAlive()) return;
  for (const AddressRange range : ranges) {
    for (uint64_t start = range.begin; start < range.end; start += kLongestAdvice) {
      const iovec piece = {reinterpret_cast<void*>(start),
                           std::min(range.end - start, kLongestAdvice)};
      // Other errors are about this range, which the process has unmapped or locked meanwhile.
      if (syscall(SYS_process_madvise, pidfd.get(), &piece, 1, advice, 0) < 0 &&
          (errno == EPERM || errno == EACCES)) {
        refusal_ = errno;
        return;
      }
    }
  }
}

}  // namespace truce
