#include "vmarb/kernel/adopted_process.h"

#include <algorithm>

#include "base/status.h"
#include "vmarb/kernel/exemptions.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// Smaller processes are not worth the page faults.
constexpr Frames kSmallestToPage = ToFrames(KiB(512));
// How long a job's pager gets to report a new process before the kernel back end takes it.
constexpr Duration kPagerGracePeriod = 1s;
constexpr Duration kBetweenSharingMeasurements = 1s;
constexpr Duration kIdentityHolds = 2s;

}  // namespace

std::unique_ptr<AdoptedProcess> AdoptedProcess::Open(const Member& member, const Clock& clock) {
  Fd directory = OpenProcess(member.pid);
  const std::optional<ProcessIdentity> identity = ProcessIdentity::Read(directory);
  if (!identity || identity->start_time != member.identity.start_time) return nullptr;
  return std::unique_ptr<AdoptedProcess>(new AdoptedProcess(member, std::move(directory), clock));
}

AdoptedProcess::AdoptedProcess(const Member& member, Fd directory, const Clock& clock)
    : clock_(clock),
      adopted_(clock.Now()),
      member_(member),
      memory_(member.pid, std::move(directory)),
      pages_(memory_, clock) {
  Count();
  page_ins_ = Frames(0);
}

void AdoptedProcess::Assign(const Member& member, const ActiveRule& rule) {
  member_ = member;
  confined_to_ = rule.confined_to;
  is_fallback_ = rule.source == RuleSource::kFallback;
}

bool AdoptedProcess::Sample(const PagerCoverage& coverage) {
  if (ended_) return false;
  const auto found = coverage.find(member_.pid);
  const bool pager_knows =
      found != coverage.end() &&
      found->second.untrusted_user.value_or(member_.identity.user) == member_.identity.user;
  pagers_obstacle_ = pager_knows ? found->second.obstacle : "";
  const bool counted = pager_knows ? !pagers_obstacle_.empty()
                                   : !is_fallback_ || clock_.Now() - adopted_ >= kPagerGracePeriod;
  const bool changed_hands = std::exchange(counted_, counted) != counted;

  const ProcessPages::Activity activity = pages_.Sample();
  if (activity == ProcessPages::Activity::kAsleep && !changed_hands) return false;
  ran_since_measured_ = true;
  ended_ = activity == ProcessPages::Activity::kEnded;
  if (counted_ && !ended_) Count();
  return counted_ || changed_hands;
}

bool AdoptedProcess::MeasureSharingIfDue() {
  const bool may_share = member_.identity.forked_without_exec || counts_.shared > Frames(0) ||
                         correction_.value_or(Frames(0)) != Frames(0);
  const bool due = sharing_unknown_ || (may_share && ran_since_measured_);
  const Instant now = clock_.Now();
  if (!counted() || !due || now - sharing_measured_ < kBetweenSharingMeasurements) return false;
  sharing_measured_ = now;
  sharing_unknown_ = false;
  ran_since_measured_ = false;
  const std::optional<Frames> proportional = memory_.ProportionalSize();
  Count();
  correction_ = proportional.value_or(counts_.anonymous) - counts_.anonymous;
  return true;
}

bool AdoptedProcess::Age(Duration penalty) { return Pageable() && pages_.Age(penalty); }

std::optional<Instant> AdoptedProcess::OldestAccess() {
  return Pageable() ? pages_.OldestAccess() : std::nullopt;
}

Frames AdoptedProcess::PageOut(Frames wanted, Instant used_before) {
  if (!Pageable() || !ConfirmIdentity()) return Frames(0);
  const Frames given = pages_.PageOut(wanted, used_before);
  Count();
  return given;
}

Frames AdoptedProcess::resident() const {
  // Until its PSS is measured, assume that a forked child shares all its pages with its parent,
  // which is already charged for them.
  if (!correction_ && member_.identity.forked_without_exec) return Frames(0);
  return std::max(counts_.anonymous + correction_.value_or(Frames(0)), Frames(0));
}

ProcessStats AdoptedProcess::Stats(const std::string& obstacle) const {
  const std::string why_not_paged = obstacle.empty() ? Obstacle() : obstacle;
  std::string reason = pagers_obstacle_;
  if (reason.empty() && is_fallback_) reason = "it has not loaded the agent";
  if (!reason.empty() && !why_not_paged.empty()) reason += ", and ";
  return {.pid = member_.pid,
          .user = member_.identity.user,
          .command = member_.identity.command,
          .resident = ToBytes(resident()),
          .swapped = ToBytes(swapped()),
          .backend = why_not_paged.empty() ? Backend::kKernel : Backend::kCounted,
          .reason = reason + why_not_paged};
}

void AdoptedProcess::Count() {
  const std::optional<MemoryCounts> counts = memory_.Counts();
  ended_ = !counts;
  if (ended_) return;
  // Pages that leave swap without arriving in RAM were freed.
  const Frames returned =
      std::min(counts_.swapped - counts->swapped, counts->anonymous - counts_.anonymous);
  page_ins_ += std::max(returned, Frames(0));
  counts_ = *counts;
}

std::string AdoptedProcess::Obstacle() const {
  if (exemption_) return "it is " + *exemption_;
  if (counts_.main_thread_ended) return "its main thread has ended";
  if (memory_.refusal() != 0) return "the kernel refuses access: " + ErrnoText(memory_.refusal());
  return "";
}

bool AdoptedProcess::Pageable() const {
  return counted() && counts_.anonymous >= kSmallestToPage && Obstacle().empty();
}

bool AdoptedProcess::ConfirmIdentity() {
  const Instant now = clock_.Now();
  if (identity_confirmed_ && now - *identity_confirmed_ < kIdentityHolds) return true;
  const std::optional<ProcessIdentity> identity = ProcessIdentity::Read(memory_.directory());
  if (!identity || (confined_to_ && !identity->BelongsTo(*confined_to_))) return false;
  exemption_ = FindExemption(member_.pid, memory_.directory(), *identity);
  if (!exemption_) identity_confirmed_ = now;
  return !exemption_;
}

}  // namespace truce
