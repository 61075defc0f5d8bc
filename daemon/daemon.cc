#include "daemon/daemon.h"

#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstring>

#include "base/suggest.h"
#include "base/unit_text.h"
#include "daemon/budget.h"
#include "daemon/control/protocol.h"
#include "daemon/preflight.h"
#include "daemon/program_requests.h"
#include "daemon/start_check.h"

namespace truce {
namespace {

void WarnIfTooLarge(const BudgetSettings& settings) {
  const Bytes usable = UsableMemory();
  if (settings.automatic || ToBytes(settings.budget) <= usable) return;
  spdlog::warn("the budget is larger than the {} of memory that there is", FormatSize(usable));
}

absl::Status CheckAllLive(const Settings& changes) {
  std::vector<std::string_view> live;
  for (const SettingKey& key : SettingKeys()) {
    if (key.scope == Scope::kLive) live.push_back(key.name);
  }
  for (const std::string& key : changes.Keys()) {
    if (std::ranges::count(live, key) == 0) {
      return Error("{}: no such setting for a running mount; {}", key, Suggest(key, live));
    }
  }
  return absl::OkStatus();
}

absl::Status CheckSeesOurMounts(pid_t process) {
  std::error_code unknown;
  const bool same = std::filesystem::equivalent("/proc/self/ns/mnt",
                                                fmt::format("/proc/{}/ns/mnt", process), unknown);
  if (same || unknown || process == 0) return absl::OkStatus();
  return Error("cannot join a daemon that is in another mount namespace; mount from there");
}

const MountPlan* PlannedAt(const DaemonPlan& plan, const std::filesystem::path& mountpoint) {
  const auto found = std::ranges::find(plan.mounts, mountpoint, &MountPlan::mountpoint);
  return found == plan.mounts.end() ? nullptr : &*found;
}

void LogFailure(std::string_view what, const absl::Status& status) {
  if (!status.ok()) spdlog::error("{}: {}", what, MessageOf(status));
}

}  // namespace

absl::StatusOr<std::unique_ptr<Daemon>> Daemon::Start(const ConfigSource& source,
                                                      const DaemonPlan& plan) {
  sigset_t handled;
  sigemptyset(&handled);
  for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&handled, number);
  pthread_sigmask(SIG_BLOCK, &handled, nullptr);
  Fd signals(signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK));
  Fd changed(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!signals.valid() || !changed.valid()) return ErrnoError("cannot start the daemon");

  std::unique_ptr<Daemon> daemon(new Daemon(source, plan, std::move(signals), std::move(changed)));
  TRUCE_RETURN_IF_ERROR(daemon->ServeMetrics(plan.metrics_address));
  for (const MountPlan& mount : plan.mounts) TRUCE_RETURN_IF_ERROR(daemon->mounts_.Add(mount));
  daemon->pools_.kernel().Configure(plan.adoption_rules);
  WarnIfTooLarge(plan.budget);
  return daemon;
}

Daemon::Daemon(ConfigSource source, const DaemonPlan& plan, Fd signals, Fd mounts_changed)
    : source_(std::move(source)),
      signals_(std::move(signals)),
      mounts_changed_(std::move(mounts_changed)),
      plan_(plan),
      pools_(plan.budget),
      mounts_(pools_, {getuid(), plan.group}, std::bind_front(&Daemon::Answer, this),
              [this] { eventfd_write(mounts_changed_.get(), 1); }) {
  pools_.file().UsePolicy(plan.file_policy);
}

absl::Status Daemon::Run() {
  sd_notify(0, "READY=1");
  absl::Status outcome;
  while (!mounts_.empty()) {
    const std::optional<int> signal = AwaitEvent();
    outcome.Update(mounts_.Remove(MountSet::Which::kEnded));
    if (signal == SIGHUP) {
      if (source_.file) LogFailure("the settings stay as they are", Reload());
    } else if (signal) {
      spdlog::info("stopping on SIG{}", sigabbrev_np(*signal));
      sd_notify(0, "STOPPING=1");
      while (!mounts_.empty()) outcome.Update(mounts_.Remove(MountSet::Which::kAll));
    }
  }
  return outcome;
}

std::optional<int> Daemon::AwaitEvent() const {
  std::array<pollfd, 2> watched = {{{signals_.get(), POLLIN}, {mounts_changed_.get(), POLLIN}}};
  poll(watched.data(), watched.size(), -1);
  eventfd_t changes = 0;
  eventfd_read(mounts_changed_.get(), &changes);
  signalfd_siginfo signal = {};
  if (read(signals_.get(), &signal, sizeof signal) <= 0) return std::nullopt;
  return static_cast<int>(signal.ssi_signo);
}

absl::Status Daemon::Reload() {
  const DaemonPlan before = plan();
  TRUCE_ASSIGN_OR_RETURN(DaemonPlan next, LoadPlan(source_));
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_ASSIGN_OR_RETURN(const Warnings warnings, CheckCanReload(table, next));
  for (const std::string& warning : warnings) spdlog::warn("{}", warning);
  if (next.metrics_address != before.metrics_address) {
    if (absl::Status served = ServeMetrics(next.metrics_address); !served.ok()) {
      LogFailure("the metrics are off", ServeMetrics(before.metrics_address));
      return served;
    }
  }
  SetLogLevel(next.log.level);
  if (next.group != before.group || next.log.file != before.log.file ||
      next.file_policy != before.file_policy) {
    spdlog::warn("a new group, log-file or file-policy counts only once the daemon starts again");
    next.group = before.group;
    next.file_policy = before.file_policy;
    next.log.file = before.log.file;
  }
  {
    const MutexLock lock(mutex_);
    plan_ = next;
    Configure(next.budget);
  }
  pools_.kernel().Configure(next.adoption_rules);
  if (const int failures = FollowMounts(before, next); failures == 0) {
    spdlog::info("reloaded {}", source_.file->string());
  } else {
    spdlog::error("{} is only partly in effect: {} of the changes to its mounts failed",
                  source_.file->string(), failures);
  }
  return absl::OkStatus();
}

int Daemon::FollowMounts(const DaemonPlan& before, const DaemonPlan& next) {
  int failures = 0;
  const auto note = [&](std::string_view what, const absl::Status& status) {
    LogFailure(what, status);
    if (!status.ok()) ++failures;
  };
  std::vector<MountPlan> missing = next.mounts;
  for (const auto& mount : mounts_.Live()) {
    const std::filesystem::path& place = mount->plan().mountpoint;
    std::erase_if(missing, [&](const MountPlan& plan) { return plan.mountpoint == place; });
    if (const MountPlan* wanted = PlannedAt(next, place)) {
      if (wanted->SameAs(mount->plan())) continue;
      spdlog::warn("the new settings of {} count only once it is mounted again", place.string());
    } else if (PlannedAt(before, place) != nullptr) {
      note("a mount that has left the file stays", mount->Unmount());
    }
  }
  for (const MountPlan& mount : missing) {
    note("a mount of the file did not start", mounts_.Add(mount));
  }
  return failures;
}

absl::Status Daemon::ServeMetrics(const std::optional<std::string>& address) {
  metrics_.reset();  // The new address may have the same port.
  if (!address) return absl::OkStatus();
  TRUCE_ASSIGN_OR_RETURN(metrics_, MetricsServer::Start(*address, [this] { return Status(); }));
  return absl::OkStatus();
}

void Daemon::Configure(const BudgetSettings& budget) {
  plan_.budget = budget;
  pools_.broker().Configure(budget);
  spdlog::info("new settings: {}", Describe(budget));
  WarnIfTooLarge(budget);
}

absl::StatusOr<ControlReply> Daemon::Answer(ServedMount& mount, const ControlRequest& request) {
  const std::string& verb = request.words.front();
  const std::span arguments = std::span(request.words).subspan(1);
  const bool is_owner = request.role == Role::kOwner;
  if (verb == control::kRun) return AnswerRun(pools_, request, plan().swap_directory);
  if (verb == control::kAdopt) return AnswerAdopt(pools_, request);
  if (verb == control::kRelease) return AnswerRelease(pools_, request);
  if (verb == control::kStatus) {
    DaemonStatus status = Status();
    status.mountpoint = mount.plan().mountpoint;
    status.store = mount.plan().source();
    status.open_to_others = std::ranges::count(mount.plan().flags, "allow_other") > 0 ||
                            (mount.plan().in_place() && geteuid() == 0);
    std::erase_if(status.processes, [&](const ProcessStatus& process) {
      return !is_owner && process.uid != request.peer.uid;
    });
    std::erase_if(status.rules, [&](const RuleStatus& rule) {
      return !is_owner && rule.uid != request.peer.uid;
    });
    return ControlReply{ToJson(status)};
  }
  if (verb == control::kHistory) {
    HistoryReply history =
        history_.Reply(is_owner ? std::nullopt : std::optional(request.peer.uid));
    for (const auto& live : mounts_.Live()) history.mountpoints.push_back(live->plan().mountpoint);
    return ControlReply{EncodeHistory(history)};
  }
  if (!is_owner) return Error("permission denied: that is for the mount's owner and root");
  if (verb == control::kTrace) return tracer_.Offer();
  if (verb == control::kSync) {
    TRUCE_RETURN_IF_ERROR(mount.Sync());
  } else if (verb == control::kSet) {
    TRUCE_RETURN_IF_ERROR(Set(arguments));
  } else if (verb == control::kJoin) {
    TRUCE_RETURN_IF_ERROR(Join(arguments, request.peer));
  } else if (verb == control::kUnmount) {
    const bool force = !arguments.empty() && arguments.front() == control::kForce;
    TRUCE_RETURN_IF_ERROR(force ? mount.Close() : mount.Unmount());
    return ControlReply{std::string(mounts_.Live().empty() ? control::kExiting : "")};
  } else {
    return Error("the daemon does not know the request {:?}; is it of an older version?", verb);
  }
  return ControlReply{};
}

absl::Status Daemon::Set(std::span<const std::string> assignments) {
  TRUCE_ASSIGN_OR_RETURN(const Settings changes, Settings::Parse(assignments));
  TRUCE_RETURN_IF_ERROR(CheckAllLive(changes));
  const MutexLock lock(mutex_);
  TRUCE_ASSIGN_OR_RETURN(const BudgetSettings budget, Amend(plan_.budget, changes, UsableMemory()));
  Configure(budget);
  return absl::OkStatus();
}

absl::Status Daemon::Join(std::span<const std::string> assignments, const ucred& peer) {
  TRUCE_ASSIGN_OR_RETURN(const Settings settings, Settings::Parse(assignments));
  TRUCE_RETURN_IF_ERROR(CheckMayJoin(settings));
  TRUCE_RETURN_IF_ERROR(CheckSeesOurMounts(peer.pid));
  const DaemonPlan daemon = plan();
  const Bytes share = ToBytes(daemon.budget.budget) / (std::ssize(mounts_.Live()) + 1);
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_ASSIGN_OR_RETURN(const MountPlan mount, PlanMount(table, settings, share));
  TRUCE_RETURN_IF_ERROR(CheckOwnFilesAreOff(daemon, mount));
  return mounts_.Add(mount);
}

DaemonStatus Daemon::Status() {
  const DaemonPlan daemon = plan();
  DaemonStatus status = pools_.Status();
  status.pid = getpid();
  status.group = daemon.group;
  status.swap_dir = daemon.swap_directory;
  status.metrics_address = daemon.metrics_address;
  for (const auto& mount : mounts_.Live()) {
    status.mounts.push_back({mount->plan().mountpoint, mount->plan().source()});
  }
  return status;
}

DaemonPlan Daemon::plan() const {
  const MutexLock lock(mutex_);
  return plan_;
}

}  // namespace truce
