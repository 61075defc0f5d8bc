// The memory of a real process, through /proc and process_madvise. Nothing is put into the process.

#pragma once

#include <absl/functional/function_ref.h>
#include <sys/types.h>

#include <string>
#include <string_view>

#include "base/fd.h"
#include "base/status.h"
#include "vmarb/kernel/page_access.h"

namespace truce {

// The kernel's memory counters for a process. A page that processes share counts in full for each
// of them.
struct MemoryCounts {
  Frames anonymous;
  Frames shared;  // Shared memory that it maps.
  Frames swapped;
  bool main_thread_ended = false;
};

class KernelPageAccess final : public PageAccess {
 public:
  // Why this process cannot page others, or OK.
  static absl::Status CheckSupport();

  // `directory` is from OpenProcess.
  KernelPageAccess(pid_t pid, Fd directory) : pid_(pid), directory_(std::move(directory)) {}

  const Fd& directory() const { return directory_; }

  // It is cheap. Empty once the process has ended.
  std::optional<MemoryCounts> Counts() const;
  // Its anonymous and shared memory, with each page divided among the processes that map it (PSS).
  // It costs as much as Mappings. Empty if the kernel will not tell.
  std::optional<Frames> ProportionalSize() const;
  // The errno with which the kernel last refused advice for the whole process, or 0.
  int refusal() const { return refusal_; }

  std::optional<Duration> CpuTime() override;
  std::optional<Duration> CpuTimeAfterTick() override;
  std::vector<SwappableMapping> Mappings() override;
  std::optional<Frames> PrivatePages(AddressRange range) override;
  void ClearReferences(std::span<const AddressRange> ranges) override;
  Frames PageOut(AddressRange range) override;

 private:
  // Visits the addresses of the pages that PrivatePages counts. False if it cannot.
  bool ForEachPrivatePage(AddressRange range, absl::FunctionRef<void(uint64_t)> visit) const;
  // Faults `pages` back into the process. False if that failed for all of them.
  bool MapAgain(std::span<const uint64_t> pages) const;
  bool IsAlive() const;
  void Advise(std::span<const AddressRange> ranges, int advice);

  const pid_t pid_;
  const Fd directory_;
  int refusal_ = 0;
};

// The swappable mappings in the text of /proc/PID/smaps.
std::vector<SwappableMapping> ParseSmaps(std::string_view text);

}  // namespace truce
