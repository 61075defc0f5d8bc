#include "daemon/launch.h"

#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstring>
#include <functional>

#include "base/fd.h"
#include "daemon/daemon.h"
#include "daemon/logging.h"
#include "daemon/plan.h"
#include "daemon/served_mount.h"

namespace truce {
namespace {

// What a detached daemon sends its parent on success. On failure it sends the error message.
constexpr std::string_view kReady = "\n";

// Descriptors that we open must never be taken for standard streams.
void FillStandardStreams() {
  for (int fd = 0; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

// The daemon works for all users of the mount, and meeting a limit would cost them data. So it does
// not keep the limits of the shell that started it, as far as it may raise them.
void LiftLimits() {
  const rlimit none{RLIM_INFINITY, RLIM_INFINITY};
  setrlimit(RLIMIT_FSIZE, &none);
  for (const auto resource :
       {RLIMIT_AS, RLIMIT_CPU, RLIMIT_DATA, RLIMIT_FSIZE, RLIMIT_NOFILE, RLIMIT_NPROC}) {
    if (rlimit limit = {}; getrlimit(resource, &limit) == 0) {
      limit.rlim_cur = limit.rlim_max;
      setrlimit(resource, &limit);
    }
  }
}

void PrepareProcess() {
  // The working directory must not keep a filesystem from being unmounted.
  std::ignore = chdir("/");
  // With these signals ignored, the write that caused one fails with EPIPE or EFBIG instead.
  signal(SIGPIPE, SIG_IGN);
  signal(SIGXFSZ, SIG_IGN);
  LiftLimits();
}

absl::Status Serve(const ConfigSource& source, const DaemonPlan& plan, LaunchMode mode,
                   const std::function<void(const Fd& log)>& on_ready) {
  TRUCE_ASSIGN_OR_RETURN(const Fd log, StartLogging(plan.log, mode == LaunchMode::kForeground));
  PrepareProcess();
  TRUCE_ASSIGN_OR_RETURN(const std::unique_ptr<Daemon> daemon, Daemon::Start(source, plan));
  on_ready(log);
  return daemon->Run();
}

[[noreturn]] void ServeDetached(const ConfigSource& source, const DaemonPlan& plan, Fd parent) {
  // Close inherited descriptors. A process that waits for EOF on an inherited pipe would otherwise
  // block until the daemon exits.
  close_range(STDERR_FILENO + 1, parent.get() - 1, 0);
  close_range(parent.get() + 1, ~0U, 0);
  const auto tell_parent = [&](std::string_view text) {
    if (parent.valid()) std::ignore = write(parent.get(), text.data(), text.size());
    parent.Reset();
  };
  const absl::Status status = Serve(source, plan, LaunchMode::kDetached, [&](const Fd& log) {
    // Call setsid only after mounting. Until then, autofs blocks access to the mountpoint from
    // every process group but its own.
    setsid();
    dup2(Fd(open("/dev/null", O_RDONLY)).get(), STDIN_FILENO);
    dup2(log.get(), STDOUT_FILENO);
    dup2(log.get(), STDERR_FILENO);
    tell_parent(kReady);
  });
  tell_parent(MessageOf(status));
  std::exit(status.ok() ? EXIT_SUCCESS : EXIT_FAILURE);
}

absl::Status AwaitReadiness(pid_t daemon, const Fd& pipe) {
  std::string report;
  std::array<char, 512> chunk{};
  for (ssize_t got = 0; (got = read(pipe.get(), chunk.data(), chunk.size())) > 0;) {
    report.append(chunk.data(), got);
  }
  if (report == kReady) return absl::OkStatus();
  int status = 0;
  waitpid(daemon, &status, 0);
  if (!report.empty()) return Error("{}", report);
  return Error("the daemon died as it started: {}",
               WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : "it gave no reason");
}

}  // namespace

absl::Status Launch(const ConfigSource& source, const DaemonPlan& plan, LaunchMode mode) {
  FillStandardStreams();
  signal(SIGCHLD, SIG_DFL);
  // The log file may lie beneath a dead mount.
  for (const MountPlan& mount : plan.mounts) {
    if (mount.in_place()) TRUCE_RETURN_IF_ERROR(ClearMountpoint(mount));
  }
  if (mode == LaunchMode::kForeground) {
    return Serve(source, plan, mode, [](const Fd&) {});
  }

  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return ErrnoError("cannot start the daemon");
  Fd reader(ends[0]);
  Fd writer(ends[1]);
  const pid_t daemon = fork();
  if (daemon < 0) return ErrnoError("cannot start the daemon");
  if (daemon == 0) {
    reader.Reset();
    ServeDetached(source, plan, std::move(writer));
  }
  writer.Reset();
  return AwaitReadiness(daemon, reader);
}

}  // namespace truce
