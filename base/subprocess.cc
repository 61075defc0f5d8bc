#include "base/subprocess.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdlib>
#include <cstring>

#include "base/check.h"
#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr int kCannotExec = 127;
// A killed process that waits for a stuck filesystem does not end.
constexpr Duration kTimeToDie = 5s;

Fd OutputFile() {
  Fd file(memfd_create("output", MFD_CLOEXEC));
  TRUCE_CHECK(file.valid() && fcntl(file.get(), F_SETFL, O_APPEND) == 0);
  return file;
}

std::vector<char*> Pointers(const std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (const std::string& word : words) pointers.push_back(const_cast<char*>(word.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

std::vector<std::string> EnvironmentWith(const std::vector<std::string>& changes) {
  std::vector<std::string> all = changes;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view name(*entry, std::strcspn(*entry, "=") + 1);
    const auto replaces = [&](const std::string& change) { return change.starts_with(name); };
    if (std::ranges::none_of(changes, replaces)) all.emplace_back(*entry);
  }
  return all;
}

bool IsRunnable(const std::string& file) {
  struct stat info = {};
  return stat(file.c_str(), &info) == 0 && S_ISREG(info.st_mode) && access(file.c_str(), X_OK) == 0;
}

void ResetSignals() {
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  for (int number = 1; number < NSIG; ++number) signal(number, SIG_DFL);
}

[[noreturn]] void FailInChild(const char* subject) {
  const char* cause = strerrordesc_np(errno);
  for (const char* part : {subject, ": ", cause, "\n"}) {
    if (write(STDERR_FILENO, part, std::strlen(part)) < 0) break;
  }
  _exit(kCannotExec);
}

}  // namespace

std::string ProcessResult::ErrorSummary() const {
  if (timed_out) return "it did not finish in time";
  if (err.empty()) return fmt::format("it ended with status {}", exit_code);
  // Strip the "truce: " prefix, because the code that prints this error adds it again.
  const absl::string_view text = absl::StripPrefix(absl::StripAsciiWhitespace(err), "truce: ");
  return absl::StrReplaceAll(text, {{"\n", "; "}});
}

Subprocess::Subprocess(const Argv& argv, const SpawnOptions& options)
    : out_(OutputFile()), err_(OutputFile()) {
  // A socket, since writing to a closed pipe would raise SIGPIPE.
  std::array<int, 2> input{};
  TRUCE_CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, input.data()) == 0);
  in_.Reset(input[0]);
  const Fd childs_input(input[1]);
  const std::vector<std::string> environment = EnvironmentWith(options.environment);
  const std::vector<char*> arguments = Pointers(argv);
  const std::vector<char*> variables = Pointers(environment);
  const pid_t parent = getpid();

  pid_ = fork();
  TRUCE_CHECK(pid_ >= 0);
  if (pid_ == 0) {
    setpgid(0, 0);
    ResetSignals();
    dup2(childs_input.get(), STDIN_FILENO);
    dup2(out_.get(), STDOUT_FILENO);
    dup2(err_.get(), STDERR_FILENO);
    const char* directory = options.directory.c_str();
    if (!options.directory.empty() && chdir(directory) != 0) FailInChild(directory);
    if (options.before_exec) options.before_exec();
    // Do this last, because a change of user clears the parent-death signal.
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() == parent) execvpe(arguments[0], arguments.data(), variables.data());
    FailInChild(arguments[0]);
  }
  setpgid(pid_, pid_);
  pidfd_ = OpenPidfd(pid_);
  TRUCE_CHECK(pidfd_.valid());
}

Subprocess::~Subprocess() {
  if (!pidfd_.valid()) return;
  kill(-pid_, SIGKILL);
  Reap();
}

void Subprocess::Signal(int signal) const {
  if (pidfd_.valid()) kill(pid_, signal);
}

bool Subprocess::AwaitExit(Duration timeout) const {
  if (!pidfd_.valid()) return true;
  const Instant deadline = After(SystemClock().Now(), timeout);
  pollfd ended = {.fd = pidfd_.get(), .events = POLLIN};
  do {
    const Duration left = std::clamp<Duration>(deadline - SystemClock().Now(), 0s, 999ms);
    const timespec wait = {.tv_nsec = left.count()};
    if (ppoll(&ended, 1, &wait, nullptr) > 0) return true;
  } while (SystemClock().Now() < deadline);
  return false;
}

bool Subprocess::Write(std::string_view text) {
  while (!text.empty()) {
    const ssize_t sent = send(in_.get(), text.data(), text.size(), MSG_NOSIGNAL);
    if (sent < 0 && errno != EINTR) return false;
    text.remove_prefix(std::max<ssize_t>(sent, 0));
  }
  return true;
}

std::optional<std::string> Subprocess::ReadLine(Duration timeout) {
  const Instant deadline = After(SystemClock().Now(), timeout);
  for (bool last_look = false;; last_look = AwaitExit(2ms) || SystemClock().Now() > deadline) {
    const std::string output = ReadWholeFile(out_.get()).value_or("");
    if (const size_t end = output.find('\n', out_taken_); end != std::string::npos) {
      const size_t start = std::exchange(out_taken_, end + 1);
      return output.substr(start, end - start);
    }
    if (last_look) return std::nullopt;
  }
}

std::string Subprocess::ErrorOutput() const { return ReadWholeFile(err_.get()).value_or(""); }

ProcessResult Subprocess::Finish(Duration limit) {
  TRUCE_CHECK(pidfd_.valid());
  shutdown(in_.get(), SHUT_WR);
  ProcessResult result;
  result.timed_out = !AwaitExit(limit);
  if (result.timed_out) kill(-pid_, SIGKILL);
  result.exit_code = Reap();
  result.out = ReadWholeFile(out_.get()).value_or("").erase(0, out_taken_);
  result.err = ErrorOutput();
  return result;
}

int Subprocess::Reap() {
  int status = SIGKILL;
  if (AwaitExit(kTimeToDie)) waitpid(pid_, &status, 0);
  pidfd_.Reset();
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

ProcessResult RunProcess(const Argv& argv, Duration limit, const SpawnOptions& options) {
  return Subprocess(argv, options).Finish(limit);
}

absl::StatusOr<std::string> OutputOf(const Argv& argv, Duration limit,
                                     const SpawnOptions& options) {
  ProcessResult result = RunProcess(argv, limit, options);
  if (result.ok()) return std::move(result.out);
  if (result.timed_out || result.err.empty())
    return Error("{}: {}", argv[0], result.ErrorSummary());
  return Error("{}", result.ErrorSummary());
}

std::optional<std::string> FindProgram(const std::string& name) {
  if (name.find('/') != std::string::npos) {
    return IsRunnable(name) ? std::optional(name) : std::nullopt;
  }
  const char* path = std::getenv("PATH");
  for (const auto directory : absl::StrSplit(path != nullptr ? path : "/bin:/usr/bin", ':')) {
    std::string file = (directory.empty() ? "." : std::string(directory)) + "/" + name;
    if (IsRunnable(file)) return file;
  }
  return std::nullopt;
}

std::string ShellQuote(std::string_view word) {
  return "'" + absl::StrReplaceAll(std::string(word), {{"'", R"('\'')"}}) + "'";
}

}  // namespace truce
