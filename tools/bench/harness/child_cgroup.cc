#include "tools/bench/harness/child_cgroup.h"

#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <sstream>
#include <thread>

#include "base/clock.h"
#include "tools/bench/harness/kernel_view.h"

namespace truce {
namespace {

// Processes may take a moment to die.
constexpr const char* kRemoveCgroups = R"sh(for _ in $(seq 100); do
  find {0} -name cgroup.procs -exec cat {{}} + | xargs -r kill -KILL
  find {0} -depth -type d -exec rmdir {{}} +
  [ -d {0} ] || break
  sleep 0.1
done)sh";

bool WriteControlFile(const char* path, std::string_view text) {
  const Fd file(open(path, O_WRONLY | O_CLOEXEC));
  return file.valid() && write(file.get(), text.data(), text.size()) == std::ssize(text);
}

}  // namespace

absl::StatusOr<ChildCgroup> ChildCgroup::Create(const ScratchDir& scratch) {
  std::optional<MemoryCgroup> cgroup = MemoryCgroup::Own();
  if (!cgroup) return Error("this benchmark needs memory cgroups, and this process is in none");
  const std::string own = cgroup->directory;
  if (cgroup->version == 2 && getxattr(own.c_str(), "trusted.delegate", nullptr, 0) > 0) {
    TRUCE_RETURN_IF_ERROR(ChildCgroup(*cgroup).PrepareDelegated());
  }
  const std::string directory = cgroup->directory /= scratch.path().filename();
  scratch.AtCleanup(fmt::format(kRemoveCgroups, ShellQuote(directory)));
  if (mkdir(directory.c_str(), 0755) != 0)
    return ErrnoError("cannot make the cgroup {}", directory);
  if (access((cgroup->directory / cgroup->limit_file()).c_str(), W_OK) != 0) {
    return Error(
        "the cgroup {} does not pass the memory controller on to its children; put \"systemd-run "
        "--scope -p Delegate=yes\" before the command",
        own);
  }
  return ChildCgroup(*std::move(cgroup));
}

// Version 2 gives the memory controller only to the children of a cgroup that has no processes.
absl::Status ChildCgroup::PrepareDelegated() const {
  MemoryCgroup leaf = cgroup_;
  leaf.directory /= "launcher";
  mkdir(leaf.directory.c_str(), 0755);
  for (const pid_t process : Processes()) {
    ChildCgroup(leaf).Write("cgroup.procs", std::to_string(process)).IgnoreError();
  }
  return Write("cgroup.subtree_control", "+memory");
}

absl::StatusOr<ChildCgroup> ChildCgroup::AddChild(const std::string& name) const {
  if (version() == 2) TRUCE_RETURN_IF_ERROR(Write("cgroup.subtree_control", "+memory"));
  MemoryCgroup child = cgroup_;
  child.directory /= name;
  if (mkdir(child.directory.c_str(), 0755) != 0) {
    return ErrnoError("cannot make the cgroup {}", child.directory.string());
  }
  return ChildCgroup(std::move(child));
}

absl::Status ChildCgroup::SetLimit(Bytes limit) const {
  return Write(cgroup_.limit_file(), std::to_string(limit.count()));
}

absl::Status ChildCgroup::SetHigh(Bytes limit) const {
  return Write("memory.high", std::to_string(limit.count()));
}

absl::Status ChildCgroup::SetLow(Bytes protection) const {
  return Write("memory.low", std::to_string(protection.count()));
}

absl::Status ChildCgroup::SetSwappiness(int swappiness) const {
  return Write("memory.swappiness", std::to_string(swappiness));
}

SpawnOptions ChildCgroup::Inside() const {
  return {.before_exec = [members = directory() / "cgroup.procs"] {
    if (!WriteControlFile(members.c_str(), "0")) _exit(126);
  }};
}

void ChildCgroup::PageOut() const {
  Write(version() == 1 ? "memory.force_empty" : "memory.reclaim", std::to_string(Usage().count()))
      .IgnoreError();
}

std::vector<pid_t> ChildCgroup::Processes() const {
  std::istringstream lines(ReadWholeFile(directory() / "cgroup.procs").value_or(""));
  std::vector<pid_t> processes;
  for (pid_t process = 0; lines >> process;) {
    // One in another PID namespace is listed as 0.
    if (process > 0) processes.push_back(process);
  }
  return processes;
}

absl::Status ChildCgroup::KillAll() const {
  const Instant deadline = SystemClock().Now() + std::chrono::minutes(1);
  for (auto left = Processes(); !left.empty(); left = Processes()) {
    if (SystemClock().Now() > deadline) return Error("process {} does not end", left.front());
    for (const pid_t process : left) kill(process, SIGKILL);
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return absl::OkStatus();
}

Bytes ChildCgroup::Usage() const {
  const char* file = version() == 1 ? "memory.usage_in_bytes" : "memory.current";
  return Bytes(std::atoll(ReadWholeFile(directory() / file).value_or("").c_str()));
}

ChildCgroup::Contents ChildCgroup::Inspect() const {
  const std::string stat = ReadWholeFile(directory() / "memory.stat").value_or("");
  return {.anonymous = Bytes(CounterIn(stat, version() == 1 ? "total_rss" : "anon")),
          .files = Bytes(CounterIn(stat, version() == 1 ? "total_cache" : "file"))};
}

absl::Status ChildCgroup::Write(const char* file, const std::string& value) const {
  const std::string path = directory() / file;
  if (WriteControlFile(path.c_str(), value)) return absl::OkStatus();
  return ErrnoError("cannot write {} to {}", value, path);
}

}  // namespace truce
