#include "tools/bench/harness/child_cgroup.h"

#include <sys/stat.h>
#include <unistd.h>

#include <cstdlib>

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
  if (!cgroup) return Error("--with-linux needs memory cgroups, and this process is in none");
  const std::string own = cgroup->directory;
  const std::string directory = cgroup->directory /= scratch.path().filename();
  scratch.AtCleanup(fmt::format(kRemoveCgroups, ShellQuote(directory)));
  if (mkdir(directory.c_str(), 0755) != 0)
    return ErrnoError("cannot make the cgroup {}", directory);
  if (access((cgroup->directory / cgroup->limit_file()).c_str(), W_OK) != 0) {
    return Error(
        "the cgroup {} does not pass the memory controller on to its children; start the "
        "benchmark from a shell in the root cgroup",
        own);
  }
  return ChildCgroup(*std::move(cgroup));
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
