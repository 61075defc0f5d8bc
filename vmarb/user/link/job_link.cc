#include "vmarb/user/link/job_link.h"

#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include <set>

#include "base/status.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/process_memory.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

// The anonymous memory that `user` really has in the processes that a report names.
Frames ProvenFrames(const JobReport& report, uid_t user) {
  std::set<int64_t> pids = {report.usage.pager_pid};
  for (const ProcessUsage& process : report.processes) pids.insert(process.pid);
  Frames proven;
  for (const int64_t pid : pids) {
    const Fd directory(open(fmt::format("/proc/{}", pid).c_str(), O_PATH | O_CLOEXEC));
    struct stat info = {};
    if (fstat(directory.get(), &info) != 0 || info.st_uid != user) continue;
    proven += AnonymousFrames(ReadWholeFile("statm", directory.get()).value_or(""));
  }
  return proven;
}

}  // namespace

JobLink::JobLink(FrameBroker& broker, Fd connection, uid_t user, bool trusted, Instant now)
    : broker_(broker),
      connection_(std::move(connection)),
      user_(user),
      trusted_(trusted),
      load_{.since = now} {}

JobLink::~JobLink() {
  CloseOrder();
  broker_.Release(PoolKind::kVm, Frames(report_.usage.resident));
}

void JobLink::Welcome(const PoolTerms& terms, const Fd& userfault_device) {
  const int device = userfault_device.get();
  SendMessage(fd(), Message(DaemonMessage::Kind::kWelcome, terms),
              std::span(&device, userfault_device.valid() ? 1 : 0));
}

void JobLink::SendTerms(const PoolTerms& terms) {
  SendMessage(fd(), Message(DaemonMessage::Kind::kTerms, terms));
}

void JobLink::Order(const PoolTerms& terms, Frames frames, Instant used_before, Instant now) {
  DaemonMessage order = Message(DaemonMessage::Kind::kOrder, terms);
  order.frames = frames.count();
  order.used_before = used_before.time_since_epoch().count();
  if (SendMessage(fd(), order)) ++orders_sent_;
  ordered_ = frames;
  order_deadline_ = now + kOrderDeadline;
  broker_.StartLaundry(PoolKind::kVm, frames);
}

bool JobLink::Receive(Instant now) {
  std::array<std::byte, JobReport::kLargest> buffer;
  const Packet packet = ReceivePacket(fd(), buffer);
  if (packet.state != Packet::State::kReceived) return packet.state == Packet::State::kNoneYet;

  if (now - second_began_ >= std::chrono::seconds(1)) {
    second_began_ = now;
    reports_this_second_ = 0;
  }
  std::optional<JobReport> report = JobReport::Decode(std::span(buffer).first(packet.size));
  if (!report || report->usage.orders_done > orders_sent_) {
    spdlog::warn("dropping a job of user {}: its pager sent a report that makes no sense", user_);
    return false;
  }
  // Checking a long list is work, which counts against the sender.
  reports_this_second_ += 1 + (trusted_ ? 0 : static_cast<int>(report->processes.size() / 4));
  if (packet.fd.valid()) EnableUserfault(packet.fd.get());
  Accept(*std::move(report), now);
  return true;
}

void JobLink::CheckDeadline(Instant now) {
  if (!busy() || now < order_deadline_) return;
  CloseOrder();
  report_.usage.oldest_access = kNoTime;
}

bool JobLink::flooding(Instant now) const {
  return reports_this_second_ >= kMostReportsASecond &&
         now - second_began_ < std::chrono::seconds(1);
}

std::optional<Instant> JobLink::oldest_access() const {
  const JobUsage& usage = report_.usage;
  const bool overdue = !busy() && usage.orders_done < orders_sent_;
  if (usage.oldest_access == kNoTime || overdue) return std::nullopt;
  return Instant(Duration(usage.oldest_access));
}

Duration JobLink::Penalty(Duration standard) const {
  if (report_.usage.own_penalty == kNoTime) return standard;
  const Duration own(report_.usage.own_penalty);
  // Anyone may step back, but not push ahead of other users.
  return trusted_ ? own : std::min(own, standard);
}

JobLoad& JobLink::EndLoadPeriod(Duration standard_penalty) {
  const int64_t page_ins = report_.usage.counters.page_ins;
  load_.penalty = Penalty(standard_penalty);
  load_.recent_page_ins = Frames(page_ins - std::exchange(page_ins_before_period_, page_ins));
  return load_;
}

DaemonMessage JobLink::Message(DaemonMessage::Kind kind, const PoolTerms& terms) const {
  return {.kind = kind,
          .penalty = Penalty(terms.penalty).count(),
          .budget = terms.budget.count(),
          .short_of_memory = terms.short_of_memory,
          .overdrawn = terms.overdrawn,
          .held_back = load_.held_back,
          .ample = terms.ample};
}

void JobLink::Accept(JobReport report, Instant now) {
  JobUsage& usage = report.usage;
  if (!trusted_) usage.resident = std::min(usage.resident, ProvenFrames(report, user_).count());
  usage.oldest_access = std::min(usage.oldest_access, now.time_since_epoch().count());
  if (usage.swap_error != 0 && report_.usage.swap_error == 0) {
    spdlog::error("page-outs have stopped for the job of pager {}: cannot write its swap: {}",
                  usage.pager_pid, ErrnoText(usage.swap_error));
  }

  const Frames growth(usage.resident - report_.usage.resident);
  if (growth > Frames(0)) broker_.Charge(PoolKind::kVm, growth);
  if (growth < Frames(0)) broker_.Release(PoolKind::kVm, Frames(0) - growth);
  if (busy() && usage.orders_done == orders_sent_) {
    broker_.Settle(PoolKind::kVm, std::min(Frames(usage.given), ordered_));
    CloseOrder();
  }
  report_ = std::move(report);
}

void JobLink::CloseOrder() { broker_.FinishLaundry(PoolKind::kVm, std::exchange(ordered_, {})); }

}  // namespace truce
