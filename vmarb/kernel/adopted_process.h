// One process under the kernel back end: how much memory it is charged for, and whether it may be
// paged.

#pragma once

#include <memory>
#include <optional>
#include <string>

#include "base/clock.h"
#include "vmarb/jobs/pager_coverage.h"
#include "vmarb/jobs/vm_job.h"
#include "vmarb/kernel/kernel_page_access.h"
#include "vmarb/kernel/membership.h"
#include "vmarb/kernel/process_pages.h"

namespace truce {

// Has no lock. Its calls can wait for the process's address space.
class AdoptedProcess {
 public:
  // Null if the process has ended.
  static std::unique_ptr<AdoptedProcess> Open(const Member& member, const Clock& clock);

  // Applies a change of its rule or its identity.
  void Assign(const Member& member, const ActiveRule& rule);
  // Rereads the process's memory counters if it has run. This is cheap. True if anything has
  // changed.
  bool Sample(const PagerCoverage& coverage);
  // Call when a forked child or sibling has started or exited, which changes this process's share
  // of their copy-on-write pages.
  void ExpectSharingToChange() { sharing_unknown_ = true; }
  // Finds out how much of its memory is shared, if that is due. It is costly. True if it did.
  bool MeasureSharingIfDue();

  // These three do nothing for a process that cannot be paged. See ProcessPages.
  bool Age(Duration penalty);
  std::optional<Instant> OldestAccess();
  Frames PageOut(Frames wanted, Instant used_before);

  const Member& member() const { return member_; }
  bool ended() const { return ended_; }
  // False while a user-level pager serves it, or may be about to.
  bool counted() const { return counted_ && !ended_; }
  Frames resident() const;
  Frames swapped() const { return counts_.swapped; }
  // The pages that have come back from swap since the last call.
  Frames TakePageIns() { return std::exchange(page_ins_, Frames(0)); }
  // `obstacle` is what keeps the back end from paging any process, or empty.
  ProcessStats Stats(const std::string& obstacle) const;

 private:
  AdoptedProcess(const Member& member, Fd directory, const Clock& clock);

  void Count();
  // Why this process cannot be paged, or empty.
  std::string Obstacle() const;
  bool Pageable() const;
  // Whether the process may still be paged. Since it was adopted, it may have changed its user or
  // become a storage server.
  bool ConfirmIdentity();

  const Clock& clock_;
  const Instant adopted_;
  Member member_;
  std::optional<uid_t> confined_to_;
  bool is_fallback_ = false;
  KernelPageAccess memory_;
  ProcessPages pages_;

  bool ended_ = false;
  bool counted_ = false;
  std::string pagers_obstacle_;
  std::optional<std::string> exemption_;
  std::optional<Instant> identity_confirmed_;

  MemoryCounts counts_;
  Frames page_ins_;
  // Its proportional set size (PSS) minus counts_.anonymous, as last measured.
  std::optional<Frames> correction_;
  bool sharing_unknown_ = false;
  bool ran_since_measured_ = true;
  Instant sharing_measured_;
};

}  // namespace truce
