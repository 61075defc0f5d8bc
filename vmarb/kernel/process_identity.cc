#include "vmarb/kernel/process_identity.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <dirent.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <ctime>
#include <memory>

#include "base/proc_text.h"

namespace truce {
namespace {

// The kernel's PF_ flags, from the ninth field of /proc/PID/stat.
constexpr uint64_t kForkedWithoutExec = 0x40;
constexpr uint64_t kIoFlusher = 0x80000 | 0x100000;
constexpr uint64_t kKernelThread = 0x200000;

// Counted from the first field after the command.
constexpr size_t kParentField = 1;
constexpr size_t kFlagsField = 6;
constexpr size_t kStartTimeField = 19;

bool ReadUserIds(const std::string& status, ProcessIdentity& identity) {
  const size_t line = status.find("\nUid:");
  std::array<uid_t, 4> ids{};
  if (line == std::string::npos ||
      std::sscanf(&status[line], " Uid: %u %u %u %u", ids.data(), &ids[1], &ids[2], &ids[3]) != 4) {
    return false;
  }
  identity.user = ids[0];
  identity.has_other_user_ids = std::ranges::count(ids, ids[0]) != 4;
  return true;
}

}  // namespace

std::optional<ProcessIdentity> ProcessIdentity::Read(const Fd& directory) {
  if (!directory.valid()) return std::nullopt;
  const std::string stat = ReadWholeFile("stat", directory.get()).value_or("");
  const std::string status = ReadWholeFile("status", directory.get()).value_or("");
  // The command stands in parentheses, and may hold any character itself.
  const size_t open = stat.find('(');
  const size_t close = stat.rfind(") ");
  if (open == std::string::npos || close == std::string::npos) return std::nullopt;
  const std::vector<absl::string_view> fields = absl::StrSplit(&stat[close + 2], ' ');

  ProcessIdentity identity = {.command = stat.substr(open + 1, close - open - 1)};
  uint64_t flags = 0;
  if (fields.size() <= kStartTimeField || !absl::SimpleAtoi(fields[kFlagsField], &flags) ||
      !absl::SimpleAtoi(fields[kParentField], &identity.parent) ||
      !absl::SimpleAtoi(fields[kStartTimeField], &identity.start_time) ||
      !ReadUserIds(status, identity)) {
    return std::nullopt;
  }
  identity.is_thread = NumberAfter(status, "Tgid:") != NumberAfter(status, "Pid:");
  identity.is_kernel_thread = (flags & kKernelThread) != 0;
  identity.forked_without_exec = (flags & kForkedWithoutExec) != 0;
  identity.is_io_flusher = (flags & kIoFlusher) == kIoFlusher;
  return identity;
}

Fd OpenProcess(pid_t pid) {
  return Fd(open(fmt::format("/proc/{}", pid).c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
}

std::vector<pid_t> ListProcesses() { return NumberedEntries(AT_FDCWD, "/proc"); }

std::optional<Duration> CpuTimeOf(pid_t pid) {
  // What clock_getcpuclockid gives, without the system call by which it checks the pid.
  const auto clock = static_cast<clockid_t>(~static_cast<unsigned>(pid) << 3 | 2);
  timespec time = {};
  if (clock_gettime(clock, &time) != 0) return std::nullopt;
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

std::vector<std::string> CgroupsOf(const Fd& directory) {
  std::vector<std::string> paths;
  const std::string text = ReadWholeFile("cgroup", directory.get()).value_or("");
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    const std::vector<absl::string_view> fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() == 3 && std::ranges::count(paths, fields[2]) == 0) {
      paths.emplace_back(fields[2]);
    }
  }
  return paths;
}

std::vector<int> NumberedEntries(int directory, const char* name) {
  Fd opened(openat(directory, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  const std::unique_ptr<DIR, int (*)(DIR*)> stream(fdopendir(opened.get()), closedir);
  if (stream == nullptr) return {};
  opened.Release();
  std::vector<int> numbers;
  while (const dirent* entry = readdir(stream.get())) {
    if (int number = 0; absl::SimpleAtoi(entry->d_name, &number)) numbers.push_back(number);
  }
  std::ranges::sort(numbers);
  return numbers;
}

}  // namespace truce
