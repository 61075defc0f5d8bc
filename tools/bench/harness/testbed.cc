#include "tools/bench/harness/testbed.h"

#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "base/unit_text.h"
#include "daemon/control/status.h"
#include "fs/store/open/store_location.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

// Waits for the worker, or for a signal to stop it. Returns the status to end with, as wait does.
int Supervise(pid_t worker, const sigset_t& signals) {
  int status = 0;
  while (waitpid(worker, &status, WNOHANG) == 0) {
    const int signal = sigwaitinfo(&signals, nullptr);
    if (signal < 0 || signal == SIGCHLD) continue;
    kill(worker, SIGKILL);
    return W_EXITCODE(0, signal);
  }
  return status;
}

// Returns in a child process only.
absl::StatusOr<ScratchDir> ForkWorker(ScratchDir scratch) {
  sigset_t signals;
  sigset_t earlier;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP, SIGCHLD}) sigaddset(&signals, number);
  signal(SIGCHLD, SIG_DFL);
  pthread_sigmask(SIG_BLOCK, &signals, &earlier);
  const pid_t worker = fork();
  if (worker < 0) return ErrnoError("cannot start the benchmark");
  if (worker == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    pthread_sigmask(SIG_SETMASK, &earlier, nullptr);
    return scratch;
  }
  const int status = Supervise(worker, signals);
  { const ScratchDir removed_here = std::move(scratch); }
  if (WIFEXITED(status)) _exit(WEXITSTATUS(status));
  pthread_sigmask(SIG_SETMASK, &earlier, nullptr);
  raise(WTERMSIG(status));
  _exit(128 + WTERMSIG(status));
}

}  // namespace

absl::StatusOr<PoolCounters> PoolCounters::Of(const ControlClient& daemon) {
  TRUCE_ASSIGN_OR_RETURN(const DaemonStatus status, FetchStatus(daemon));
  return PoolCounters{.cache = status.file.resident_bytes,
                      .programs = status.vm.resident_bytes,
                      .overhead = status.overhead_bytes,
                      .files_ask = {status.file.asks, status.file.granted},
                      .programs_ask = {status.vm.asks, status.vm.granted},
                      .page_ins = status.vm.page_ins,
                      .page_outs = status.vm.page_outs,
                      .processes = std::ssize(status.processes)};
}

absl::StatusOr<Testbed> Testbed::Create(const fs::path& parent, std::string store) {
  if (store != "directory" && store != "rocksdb") {
    return Error("{:?} is not a kind of store; there are directory and rocksdb", store);
  }
  std::error_code error;
  const fs::path self = fs::read_symlink("/proc/self/exe", error);
  if (error) return Error("cannot find this program: {}", error.message());
  TRUCE_ASSIGN_OR_RETURN(ScratchDir created, ScratchDir::Create(parent));
  TRUCE_ASSIGN_OR_RETURN(ScratchDir scratch, ForkWorker(std::move(created)));
  setenv("TRUCE_CACHE_DIR", (scratch.path() / "cache").c_str(), /*overwrite=*/1);
  Testbed testbed(std::move(scratch), std::move(store), self.parent_path());
  for (const fs::path& path :
       {testbed.store_path(), testbed.native_path(), testbed.swap_directory()}) {
    if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST)
      return ErrnoError("cannot make {}", path.string());
  }
  return testbed;
}

std::string StoreArgument(std::string_view kind, const fs::path& path) {
  using Kind = StoreLocation::Kind;
  return StoreLocation{kind == "rocksdb" ? Kind::kVolume : Kind::kDirectory, path}.ToString();
}

std::string Testbed::store_argument() const { return StoreArgument(store_, store_path()); }

fs::path Testbed::native_path() const {
  return store_ == "directory" ? store_path() : scratch_.path() / "native";
}

absl::StatusOr<std::string> Testbed::PublicCopyOf(const std::string& name) const {
  const fs::path copy = scratch_.path() / name;
  std::error_code error;
  fs::copy_file(program(name), copy, fs::copy_options::skip_existing, error);
  if (!error) fs::permissions(copy, static_cast<fs::perms>(0755), error);
  if (error) return Error("cannot copy {}: {}", program(name), error.message());
  return copy.string();
}

absl::Status Testbed::Reserve(Bytes space) const {
  std::error_code error;
  const Bytes available(static_cast<int64_t>(fs::space(scratch_.path(), error).available));
  if (error || available >= space) return absl::OkStatus();
  return Error("the benchmark needs {} in {}, which has {}; choose another --dir",
               FormatSize(space), scratch_.path().parent_path().string(), FormatSize(available));
}

absl::StatusOr<ChildMount> Testbed::Mount(Bytes memory, Duration penalty,
                                          const SpawnOptions& spawn) const {
  return ChildMount::Start(programs_ / "truce", store_argument(), mountpoint(),
                           {"--memory", std::to_string(memory.count()), "--penalty",
                            FormatDuration(penalty), "--swap-dir", swap_directory()},
                           spawn);
}

absl::Status Testbed::RunTruce(Argv arguments) const {
  arguments.insert(arguments.begin(), programs_ / "truce");
  return OutputOf(arguments, std::chrono::minutes(5)).status();
}

Argv Testbed::Managed(const Argv& program, const fs::path& mount, const std::string& pager) const {
  Argv argv = {programs_ / "truce", "run", "--mount", mount, "--pager", pager, "--"};
  argv.insert(argv.end(), program.begin(), program.end());
  return argv;
}

}  // namespace truce
