#include "daemon/daemon.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstring>

#include "base/unit_text.h"
#include "daemon/budget.h"
#include "daemon/control/protocol.h"
#include "daemon/status_report.h"

namespace truce {
namespace {

void WarnIfTooLarge(const BudgetSettings& settings) {
  const Bytes usable = UsableMemory();
  if (ToBytes(settings.budget) <= usable) return;
  spdlog::warn("the budget is larger than the {} of memory that there is", FormatSize(usable));
}

}  // namespace

absl::StatusOr<std::unique_ptr<Daemon>> Daemon::Start(const DaemonPlan& plan) {
  sigset_t handled;
  sigemptyset(&handled);
  for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&handled, number);
  pthread_sigmask(SIG_BLOCK, &handled, nullptr);
  Fd signals(signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK));
  Fd mount_ended(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!signals.valid() || !mount_ended.valid()) return ErrnoError("cannot start the daemon");

  std::unique_ptr<Daemon> daemon(new Daemon(plan, std::move(signals), std::move(mount_ended)));
  for (const MountPlan& mount : plan.mounts) TRUCE_RETURN_IF_ERROR(daemon->AddMount(mount));
  WarnIfTooLarge(plan.budget);
  return daemon;
}

Daemon::Daemon(const DaemonPlan& plan, Fd signals, Fd mount_ended)
    : plan_(plan),
      signals_(std::move(signals)),
      mount_ended_(std::move(mount_ended)),
      pools_(plan.budget) {}

absl::Status Daemon::AddMount(const MountPlan& plan) {
  Service service;
  const auto on_end = [this] { eventfd_write(mount_ended_.get(), 1); };
  TRUCE_ASSIGN_OR_RETURN(service.mount, ServedMount::Start(plan, pools_, on_end));
  ServedMount& mount = *service.mount;
  ++mount_count_;
  const auto handler = [this, &mount](const auto& request) { return Answer(mount, request); };
  TRUCE_ASSIGN_OR_RETURN(service.control,
                         ControlServer::Start(mount.device(), {getuid(), plan_.group}, handler));
  services_.push_back(std::move(service));
  spdlog::info("{} is mounted on {}: {}", plan.source(), plan.mountpoint.string(),
               Describe(pools_.broker().settings()));
  return absl::OkStatus();
}

absl::Status Daemon::Run() {
  absl::Status outcome;
  while (!services_.empty()) {
    const bool stop = AwaitEvent();
    services_.remove_if([&](const Service& service) {
      if (!stop && !service.mount->ended()) return false;
      outcome.Update(service.mount->Close());
      return true;
    });
    mount_count_ = static_cast<int>(services_.size());
  }
  return outcome;
}

bool Daemon::AwaitEvent() const {
  std::array<pollfd, 2> watched = {{{signals_.get(), POLLIN}, {mount_ended_.get(), POLLIN}}};
  poll(watched.data(), watched.size(), -1);
  eventfd_t endings = 0;
  eventfd_read(mount_ended_.get(), &endings);
  signalfd_siginfo signal = {};
  if (read(signals_.get(), &signal, sizeof signal) <= 0 || signal.ssi_signo == SIGHUP) return false;
  spdlog::info("stopping on SIG{}", sigabbrev_np(static_cast<int>(signal.ssi_signo)));
  return true;
}

absl::StatusOr<ControlReply> Daemon::Answer(ServedMount& mount, const ControlRequest& request) {
  const std::string& verb = request.words.front();
  const std::span arguments = std::span(request.words).subspan(1);
  const bool is_owner = request.role == Role::kOwner;
  if (verb == control::kRun) return BeginRun(request.peer);
  if (verb == control::kStatus) {
    const auto only_user = is_owner ? std::nullopt : std::optional(request.peer.uid);
    return ControlReply{StatusReport(pools_, plan_, mount.plan(), only_user)};
  }
  if (!is_owner) return Error("permission denied: that is for the mount's owner and root");
  if (verb == control::kSync) {
    TRUCE_RETURN_IF_ERROR(mount.Sync());
  } else if (verb == control::kSet) {
    TRUCE_RETURN_IF_ERROR(Set(arguments));
  } else if (verb == control::kUnmount) {
    const bool force = !arguments.empty() && arguments.front() == control::kForce;
    const bool last = mount_count_ == 1;
    TRUCE_RETURN_IF_ERROR(force ? mount.Close() : mount.Unmount());
    return ControlReply{std::string(last ? control::kExiting : "")};
  } else {
    return Error("the daemon does not know the request {:?}; is it of an older version?", verb);
  }
  return ControlReply{};
}

absl::StatusOr<ControlReply> Daemon::BeginRun(const ucred& peer) {
  TRUCE_RETURN_IF_ERROR(pools_.vm().CanAdopt(peer.uid));
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_RETURN_IF_ERROR(CheckSwapDirectory(table, plan_.swap_directory));
  return ControlReply{plan_.swap_directory, [this, peer](Fd connection) {
                        pools_.vm().Adopt(std::move(connection), peer);
                      }};
}

absl::Status Daemon::Set(std::span<const std::string> assignments) {
  const MutexLock lock(set_mutex_);
  TRUCE_ASSIGN_OR_RETURN(const BudgetSettings settings,
                         Amend(pools_.broker().settings(), assignments, UsableMemory()));
  pools_.broker().Configure(settings);
  spdlog::info("new settings: {}", Describe(settings));
  WarnIfTooLarge(settings);
  return absl::OkStatus();
}

}  // namespace truce
