#include "tools/cli/job_launch.h"

#include <absl/strings/escaping.h>
#include <absl/strings/match.h>
#include <absl/strings/str_split.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <climits>
#include <cstdlib>
#include <filesystem>

#include "base/check.h"
#include "base/subprocess.h"
#include "base/unnamed_file.h"
#include "daemon/control/protocol.h"
#include "vmarb/user/protocol/object_messages.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr const char* kAgentFile = "libtruce-agent.so";
constexpr const char* kPagerFile = "truce-pager";

std::string RandomHex(size_t digits) {
  std::string bytes(digits / 2, '\0');
  TRUCE_CHECK(getrandom(bytes.data(), bytes.size(), 0) == std::ssize(bytes));
  return absl::BytesToHexString(bytes);
}

// A file without a name: private, and gone with the pager however that ends.
absl::StatusOr<Fd> OpenSwap(const std::string& directory) {
  Fd swap = OpenUnnamedFile(directory);
  if (!swap.valid()) return ErrnoError("cannot make a swap file in {}", directory);
  return swap;
}

absl::StatusOr<Fd> Listen(const std::string& name) {
  Fd listener(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0));
  const control::AbstractAddress address(name);
  if (bind(listener.get(), address.get(), address.size()) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return ErrnoError("cannot make the pager's socket");
  }
  return listener;
}

// Execs the pager, with `fds` renumbered to consecutive descriptors from kSetupFd.
[[noreturn]] void BecomePager(const fs::path& pager,
                              std::array<int, kFirstUnusedFd - kSetupFd> fds) {
  for (int& fd : fds) fd = fcntl(fd, F_DUPFD, kFirstUnusedFd);
  const int null = fcntl(open("/dev/null", O_RDWR), F_DUPFD, kFirstUnusedFd);
  for (int fd = 0; fd < kFirstUnusedFd; ++fd) dup2(fd < kSetupFd ? null : fds[fd - kSetupFd], fd);
  close_range(kFirstUnusedFd, UINT_MAX, 0);
  // Inside another job, the pager must not become a managed program itself.
  unsetenv("LD_PRELOAD");
  unsetenv(kPagerVariable);
  if (chdir("/") == 0) execl(pager.c_str(), kPagerFile, nullptr);
  _exit(EXIT_FAILURE);
}

// Returns the pager's pid.
absl::StatusOr<pid_t> StartPager(const fs::path& pager, const PagerSetup& setup, const Fd& daemon,
                                 const Fd& listener, const Fd& swap, const Fd& announcements) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return ErrnoError("cannot start the pager");
  }
  const Fd ours(ends[0]);
  Fd theirs(ends[1]);
  const pid_t middle = write(ours.get(), &setup, sizeof(setup)) == sizeof(setup) ? fork() : -1;
  if (middle < 0) return ErrnoError("cannot start the pager");
  if (middle == 0) {
    // Detach the pager from the terminal, and from signals to the job's process group.
    setsid();
    if (fork() == 0) {
      BecomePager(pager,
                  {theirs.get(), daemon.get(), listener.get(), swap.get(), announcements.get()});
    }
    _exit(EXIT_SUCCESS);
  }
  theirs.Reset();
  waitpid(middle, nullptr, 0);
  pid_t pid = 0;
  if (read(ours.get(), &pid, sizeof(pid)) != sizeof(pid)) {
    return Error("{} did not start", pager.string());
  }
  return pid;
}

// The number of seccomp filters that the whole job inherits, as in a container.
long CountSeccompFilters() {
  constexpr std::string_view kField = "\nSeccomp_filters:";
  const std::string status = ReadWholeFile("/proc/self/status").value_or("");
  const size_t line = status.find(kField);
  return line == std::string::npos ? 0 : std::strtol(&status[line + kField.size()], nullptr, 10);
}

// Adds `item` at the end of a list in the environment, in place of any that ends in `replaces`.
void AppendTo(const char* variable, const std::string& item, const std::string& replaces) {
  const char* old = std::getenv(variable);
  std::string list;
  for (const auto other : absl::StrSplit(old != nullptr ? old : "", ':', absl::SkipEmpty())) {
    if (!absl::EndsWith(other, replaces)) list += std::string(other) + ":";
  }
  setenv(variable, (list + item).c_str(), 1);
}

void PreloadAgent(const fs::path& directory) {
  // LD_PRELOAD is split at spaces too, but the search path is not.
  const bool has_space = absl::StrContains(directory.string(), ' ');
  if (has_space) AppendTo("LD_LIBRARY_PATH", directory, directory);
  AppendTo("LD_PRELOAD", has_space ? kAgentFile : directory / kAgentFile, kAgentFile);
}

}  // namespace

absl::StatusOr<fs::path> FindHelpers() {
  std::error_code error;
  const fs::path self = fs::read_symlink("/proc/self/exe", error);
  const fs::path directory = self.parent_path().parent_path() / "lib" / "truce";
  for (const char* name : {kAgentFile, kPagerFile}) {
    if (access((directory / name).c_str(), R_OK) != 0) {
      return ErrnoError("this copy of Truce is incomplete: {}", (directory / name).string());
    }
  }
  if (directory.string().find_first_of(":;$") != std::string::npos) {
    return Error("cannot preload from {}: move Truce to a path without : ; or $",
                 directory.string());
  }
  return directory;
}

absl::Status JoinNewJob(PagerSetup setup, const RunReply& ticket) {
  TRUCE_ASSIGN_OR_RETURN(const fs::path helpers, FindHelpers());
  TRUCE_ASSIGN_OR_RETURN(const Fd swap, OpenSwap(ticket.swap_directory));
  const std::string name = "truce-pager/" + RandomHex(16);
  TRUCE_ASSIGN_OR_RETURN(const Fd listener, Listen(name));
  TRUCE_ASSIGN_OR_RETURN(const Fd announcements, Listen(name + kAnnouncementSuffix));
  const std::string token = RandomHex(kTokenLength);
  token.copy(setup.token.data(), setup.token.size());
  setup.first_process = getpid();
  TRUCE_ASSIGN_OR_RETURN(
      const pid_t pager,
      StartPager(helpers / kPagerFile, setup, ticket.connection, listener, swap, announcements));

  const std::string address = fmt::format("{}:{}:{}:{}:{}:{}", geteuid(), getpid(), pager,
                                          CountSeccompFilters(), name, token);
  setenv(kPagerVariable, address.c_str(), 1);
  PreloadAgent(helpers);
  return absl::OkStatus();
}

void OfferPagerOnDemand(const std::optional<std::string>& mount,
                        const std::optional<std::string>& penalty) {
  // The job itself needs no helpers, so a copy of Truce without them is no error here.
  const absl::StatusOr<fs::path> helpers = FindHelpers();
  if (!helpers.ok()) return;
  std::error_code error;
  std::string launch_spec =
      fmt::format("{}\n{} run --pager user", (*helpers / kAgentFile).string(),
                  ShellQuote(fs::read_symlink("/proc/self/exe", error).string()));
  if (mount) launch_spec += " --mount " + ShellQuote(fs::absolute(*mount, error).string());
  if (penalty) launch_spec += " --penalty " + ShellQuote(*penalty);
  setenv(kPagerOnDemandVariable, launch_spec.c_str(), 1);
}

}  // namespace truce
