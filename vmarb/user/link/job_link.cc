#include "vmarb/user/link/job_link.h"

#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <set>
#include <utility>

#include "base/proc_text.h"
#include "base/status.h"
#include "base/unit_text.h"
#include "vmarb/jobs/load_control.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

constexpr Duration kBetweenHoldingMessages = std::chrono::minutes(1);

// The anonymous memory that `user` really has in the processes that a report names.
Frames ProvenFrames(const JobReport& report, uid_t user) {
  std::set<int64_t> pids = {report.usage.pager_pid};
  for (const ProcessUsage& process : report.processes) pids.insert(process.pid);
  Frames proven;
  for (const int64_t pid : pids) {
    const Fd directory(open(fmt::format("/proc/{}", pid).c_str(), O_PATH | O_CLOEXEC));
    struct stat info = {};
    if (fstat(directory.get(), &info) != 0 || info.st_uid != user) continue;
    proven += AnonymousInStatm(ReadWholeFile("statm", directory.get()).value_or(""));
  }
  return proven;
}

std::optional<Instant> InstantOf(int64_t nanoseconds) {
  return nanoseconds == kNoTime ? std::nullopt : std::optional(Instant(Duration(nanoseconds)));
}

std::optional<Duration> DurationOf(int64_t nanoseconds) {
  return nanoseconds == kNoTime ? std::nullopt : std::optional(Duration(nanoseconds));
}

}  // namespace

JobLink::JobLink(FrameBroker& broker, const Clock& clock, Fd connection, uid_t user, bool trusted,
                 int userfault_device)
    : broker_(broker),
      clock_(clock),
      connection_(std::move(connection)),
      user_(user),
      trusted_(trusted),
      userfault_device_(userfault_device) {}

JobLink::~JobLink() {
  const MutexLock lock(mutex_);
  CloseOrder();
  broker_.Release(PoolKind::kVm, Frames(report_.usage.resident));
}

bool JobLink::Receive() {
  std::array<std::byte, JobReport::kLargest> buffer;
  const Packet packet = ReceivePacket(fd(), buffer);
  if (packet.state != Packet::State::kReceived) return packet.state == Packet::State::kNoneYet;

  const Instant now = clock_.Now();
  if (now - second_began_ >= std::chrono::seconds(1)) {
    second_began_ = now;
    reports_this_second_ = 0;
  }
  std::optional<JobReport> report = JobReport::Decode(std::span(buffer).first(packet.size));
  if (report) {
    // Checking each process against /proc takes time, so a long list counts as several reports.
    reports_this_second_ += 1 + (trusted_ ? 0 : static_cast<int>(report->processes.size() / 4));
    JobUsage& usage = report->usage;
    if (!trusted_) usage.resident = std::min(usage.resident, ProvenFrames(*report, user_).count());
    usage.oldest_access = std::min(usage.oldest_access, now.time_since_epoch().count());
  }
  if (!report || !Accept(*std::move(report))) {
    spdlog::warn("dropping a job of user {}: its pager sent a report that makes no sense", user_);
    return false;
  }
  if (packet.fd.valid()) EnableUserfault(packet.fd.get());
  return true;
}

void JobLink::CheckDeadline() {
  const MutexLock lock(mutex_);
  if (!busy() || clock_.Now() < order_deadline_) return;
  CloseOrder();
  report_.usage.oldest_access = kNoTime;
}

bool JobLink::flooding() const {
  return reports_this_second_ >= kMostReportsASecond &&
         clock_.Now() - second_began_ < std::chrono::seconds(1);
}

void JobLink::AddCoverage(PagerCoverage& coverage) const {
  const std::optional<uid_t> untrusted_user = trusted_ ? std::nullopt : std::optional(user_);
  const MutexLock lock(mutex_);
  for (const ProcessUsage& process : report_.processes) {
    coverage[static_cast<pid_t>(process.pid)] = {untrusted_user};
  }
  for (const UnservedProcess& process : report_.unserved) {
    coverage.try_emplace(
        process.pid, PagerProcessState{untrusted_user, std::string(Describe(process.obstacle))});
  }
}

JobStats JobLink::Stats() const {
  const MutexLock lock(mutex_);
  const JobUsage& usage = report_.usage;
  return {.id = usage.pager_pid,
          .resident = Frames(usage.resident),
          .compressed = Frames(usage.compressed),
          .swapped = Frames(usage.swapped),
          .oldest_access = InstantOf(usage.oldest_access),
          .own_penalty = DurationOf(usage.own_penalty),
          .counters = usage.counters,
          .swap_error = usage.swap_error != 0 ? ErrnoText(usage.swap_error) : ""};
}

std::vector<ProcessStats> JobLink::Processes() const {
  const MutexLock lock(mutex_);
  std::vector<ProcessStats> processes;
  for (const ProcessUsage& process : report_.processes) {
    processes.push_back({.pid = static_cast<pid_t>(process.pid),
                         .user = user_,
                         .command = process.command.data(),
                         .resident = ToBytes(Frames(process.resident)),
                         .swapped = ToBytes(Frames(process.swapped)),
                         .backend = Backend::kUser});
  }
  return processes;
}

JobReclaimInfo JobLink::ReclaimInfo() const {
  const MutexLock lock(mutex_);
  const JobUsage& usage = report_.usage;
  const bool overdue = !busy() && usage.orders_done < orders_sent_;
  return {.oldest_access = overdue ? std::nullopt : InstantOf(usage.oldest_access),
          .own_penalty = DurationOf(usage.own_penalty),
          .trusted = trusted_,
          .busy = busy(),
          .page_ins = usage.counters.page_ins};
}

void JobLink::SetDirectives(const JobDirectives& directives) {
  const MutexLock lock(mutex_);
  const std::optional<JobDirectives> before = std::exchange(directives_, directives);
  if (!before) {
    SendMessage(fd(), Message(DaemonMessage::Kind::kWelcome),
                std::span(&userfault_device_, userfault_device_ >= 0 ? 1 : 0));
    return;
  }
  SendMessage(fd(), Message(DaemonMessage::Kind::kTerms));
}

void JobLink::Reclaim(Frames frames, Instant used_before) {
  const MutexLock lock(mutex_);
  DaemonMessage order = Message(DaemonMessage::Kind::kOrder);
  order.frames = frames.count();
  order.used_before = used_before.time_since_epoch().count();
  if (SendMessage(fd(), order)) ++orders_sent_;
  ordered_ = frames;
  order_deadline_ = clock_.Now() + kOrderDeadline;
  broker_.StartLaundry(PoolKind::kVm, frames);
}

void JobLink::LogHolding() {
  ProcessUsage first;
  {
    const MutexLock lock(mutex_);
    if (!directives_ || !directives_->held_back || clock_.Now() < next_holding_message_) return;
    if (!report_.processes.empty()) first = report_.processes.front();
  }
  next_holding_message_ = clock_.Now() + kBetweenHoldingMessages;
  spdlog::warn(
      "load control holds back the job of {:?} (pid {}) for {} at a time: programs need more "
      "memory "
      "than there is, so they take turns",
      std::string_view(first.command.data()), first.pid, FormatDuration(kLongestHold));
}

DaemonMessage JobLink::Message(DaemonMessage::Kind kind) const {
  const JobDirectives directives = directives_.value_or(JobDirectives());
  return {.kind = kind,
          .penalty = directives.penalty.count(),
          .budget = directives.budget.count(),
          .short_of_memory = directives.short_of_memory,
          .over_budget = directives.over_budget,
          .held_back = directives.held_back,
          .ample = directives.ample};
}

bool JobLink::Accept(JobReport report) {
  const JobUsage usage = report.usage;
  int earlier_swap_error = 0;
  {
    const MutexLock lock(mutex_);
    if (usage.orders_done > orders_sent_) return false;
    earlier_swap_error = report_.usage.swap_error;
    const Frames growth(usage.resident - report_.usage.resident);
    if (growth > Frames(0)) broker_.Charge(PoolKind::kVm, growth);
    if (growth < Frames(0)) broker_.Release(PoolKind::kVm, Frames(0) - growth);
    if (busy() && usage.orders_done == orders_sent_) {
      broker_.RecordReclaimed(PoolKind::kVm, std::min(Frames(usage.given), ordered_));
      CloseOrder();
    }
    report_ = std::move(report);
  }
  if (usage.swap_error != 0 && earlier_swap_error == 0) {
    spdlog::error("page-outs have stopped for the job of pager {}: cannot write its swap: {}",
                  usage.pager_pid, ErrnoText(usage.swap_error));
  }
  return true;
}

void JobLink::CloseOrder() {
  if (busy()) broker_.FinishLaundry(PoolKind::kVm, std::exchange(ordered_, {}));
}

}  // namespace truce
