#include "vmarb/user/pager/process/process_view.h"

#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <dirent.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <charconv>
#include <cstdlib>
#include <ctime>
#include <memory>

#include "base/proc_text.h"
#include "vmarb/user/protocol/kernel_abi.h"

namespace truce {
namespace {

constexpr uint64_t kNotItsOwn = abi::kPageIsFile | abi::kPageIsZero;

using Words = std::vector<absl::string_view>;

Words WordsOf(absl::string_view line) { return absl::StrSplit(line, ' ', absl::SkipEmpty()); }

// The fields of a stat file from the state on. The command before them may hold anything.
Words StatFields(absl::string_view stat) {
  const size_t command_end = stat.rfind(')');
  return command_end == std::string::npos ? Words() : WordsOf(stat.substr(command_end + 1));
}

char StateIn(absl::string_view stat) {
  const Words fields = StatFields(stat);
  return fields.empty() ? 'X' : fields[0][0];
}

int64_t NumberAt(const Words& words, size_t index) {
  int64_t number = 0;
  return index < words.size() && absl::SimpleAtoi(words[index], &number) ? number : 0;
}

// The number after "NAME:" at the start of a line, or 0.
int64_t FieldIn(const std::string& text, std::string_view name) {
  const size_t line = text.find(fmt::format("\n{}:", name));
  return line == std::string::npos ? 0 : std::strtoll(&text[line + name.size() + 2], nullptr, 10);
}

// The range that a line of maps starts with. Other lines of smaps give none.
std::optional<Range> RangeIn(absl::string_view line) {
  Range range;
  const auto begin = std::from_chars(line.begin(), line.end(), range.begin, 16);
  if (begin.ec != std::errc() || begin.ptr == line.end() || *begin.ptr != '-') return std::nullopt;
  std::from_chars(begin.ptr + 1, line.end(), range.end, 16);
  return range;
}

}  // namespace

ProcessView::ProcessView(pid_t pid)
    : pid_(pid),
      directory_(open(fmt::format("/proc/{}", pid).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)),
      statm_(openat(directory_.get(), "statm", O_RDONLY | O_CLOEXEC)) {
  clock_getcpuclockid(pid, &cpu_clock_);
}

pid_t ProcessView::Parent() const {
  const std::string stat = Read("stat");
  return static_cast<pid_t>(NumberAt(StatFields(stat), 1));
}

std::string ProcessView::Command() const {
  std::string command = Read("comm");
  if (!command.empty()) command.pop_back();
  return command;
}

Frames ProcessView::AnonymousResident() const {
  std::array<char, 128> text{};
  const ssize_t size = pread(statm_.get(), text.data(), text.size(), 0);
  if (size > 0 && text[0] == '0') return AnonymousInStatm(Read(LiveThread(), "statm"));
  return AnonymousInStatm({text.data(), static_cast<size_t>(std::max<ssize_t>(size, 0))});
}

Frames ProcessView::AnonymousChargedToOthers() const {
  const std::string totals = Read(LiveThread(), "smaps_rollup");
  return ToFrames(
      KiB(std::max<int64_t>(FieldIn(totals, "Anonymous") - FieldIn(totals, "Pss_Anon"), 0)));
}

std::optional<Duration> ProcessView::CpuTime() const {
  timespec time{};
  if (cpu_clock_ == 0 || clock_gettime(cpu_clock_, &time) != 0) return std::nullopt;
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

bool ProcessView::OpenAddressSpace(pid_t thread) {
  for (auto [fd, name] : {std::pair(&maps_, "maps"), {&smaps_, "smaps"}, {&pagemap_, "pagemap"}}) {
    const std::string path = fmt::format("task/{}/{}", thread, name);
    fd->Reset(openat(directory_.get(), path.c_str(), O_RDONLY | O_CLOEXEC));
    if (!fd->valid()) return false;
  }
  return true;
}

std::vector<Mapping> ProcessView::Mappings() const {
  std::vector<Mapping> mappings;
  const std::string maps = ReadWholeFile(maps_.get()).value_or("");
  for (const absl::string_view line : absl::StrSplit(maps, '\n')) {
    const Words words = WordsOf(line);  // Range, access, offset, device, inode, name.
    const std::optional<Range> range = RangeIn(line);
    if (!range || words.size() < 5) continue;
    const bool plain =
        words.size() == 5 || words[5] == "[heap]" || absl::StartsWith(words[5], "[anon:");
    mappings.push_back({.range = *range,
                        .anonymous = plain && words[4] == "0" && words[1].back() == 'p',
                        .has_file = words[4] != "0",
                        .writable = words[1] == "rw-p",
                        .guard = words[1] == "---p"});
  }
  return mappings;
}

std::vector<Range> ProcessView::NotInherited() const {
  std::vector<Range> ranges;
  Range mapping;
  const std::string smaps = ReadWholeFile(smaps_.get()).value_or("");
  for (const absl::string_view line : absl::StrSplit(smaps, '\n')) {
    mapping = RangeIn(line).value_or(mapping);
    if (absl::StartsWith(line, "VmFlags:") &&
        (absl::StrContains(line, " dc") || absl::StrContains(line, " wf"))) {
      ranges.push_back(mapping);
    }
  }
  return ranges;
}

std::vector<Range> ProcessView::ResidentRegistered(Range range) const {
  return Scan(range, {.all_of = abi::kPageIsPresent, .none_of = kNotItsOwn});
}

std::vector<Range> ProcessView::Holes(Range range) const {
  return Scan(range, {.none_of = abi::kPageIsPresent | abi::kPageIsSwapped});
}

std::vector<Range> ProcessView::Written(Range range) const {
  return Scan(range, {.all_of = abi::kPageIsWritten,
                      .any_of = abi::kPageIsPresent | abi::kPageIsSwapped,
                      .none_of = kNotItsOwn});
}

std::vector<Range> ProcessView::Scan(Range range, Categories wanted) const {
  std::vector<Range> found;
  std::array<abi::PageRegion, kRunPages> regions;
  while (!range.empty()) {
    abi::PagemapScan scan = {
        .size = sizeof(scan),
        .start = range.begin,
        .end = range.end,
        .regions = reinterpret_cast<uint64_t>(regions.data()),
        .region_capacity = regions.size(),
        .category_inverted = wanted.none_of,
        .category_mask = abi::kPageIsWpAllowed | wanted.all_of | wanted.none_of,
        .category_anyof_mask = wanted.any_of,
        .return_mask = wanted.all_of};
    const int count = ioctl(pagemap_.get(), abi::kPagemapScan, &scan);
    for (int i = 0; i < count; ++i) found.push_back({regions[i].start, regions[i].end});
    if (count < static_cast<int>(regions.size())) break;
    range.begin = found.back().end;
  }
  return found;
}

std::vector<ThreadState> ProcessView::Threads() const {
  std::vector<ThreadState> threads;
  const std::unique_ptr<DIR, int (*)(DIR*)> tasks(
      opendir(fmt::format("/proc/{}/task", pid_).c_str()), closedir);
  while (const dirent* entry = tasks ? readdir(tasks.get()) : nullptr) {
    pid_t id = 0;
    if (!absl::SimpleAtoi(entry->d_name, &id)) continue;
    threads.push_back({id, StateOf(id)});
  }
  return threads;
}

int ProcessView::ThreadCount() const {
  // The task directory has one hard link for each thread, besides the usual two.
  struct stat info = {};
  return fstatat(directory_.get(), "task", &info, 0) == 0 ? static_cast<int>(info.st_nlink) - 2 : 0;
}

pid_t ProcessView::LiveThread() const {
  if (StateOf(pid_) != 'Z') return pid_;
  for (const ThreadState& thread : Threads()) {
    if (thread.state != 'Z' && thread.state != 'X') return thread.id;
  }
  return pid_;
}

char ProcessView::StateOf(pid_t thread) const { return StateIn(Read(thread, "stat")); }

std::optional<pid_t> ProcessView::FindThread(std::string_view name) const {
  for (const ThreadState& thread : Threads()) {
    if (Read(thread.id, "comm") == fmt::format("{}\n", name)) return thread.id;
  }
  return std::nullopt;
}

Duration ProcessView::ThreadCpuTime(pid_t thread) const {
  const std::string schedstat = Read(thread, "schedstat");
  if (const int64_t exact = NumberAt(WordsOf(schedstat), 0); exact > 0) return Duration(exact);
  // Without scheduler statistics there are only ticks. A thread can be charged a whole tick after
  // running very briefly, so count each as much less.
  constexpr size_t kUserTime = 11;
  const std::string stat = Read(thread, "stat");
  const Words fields = StatFields(stat);
  const int64_t ticks = NumberAt(fields, kUserTime) + NumberAt(fields, kUserTime + 1);
  return ticks * std::chrono::microseconds(300);
}

std::optional<SystemCallState> ProcessView::SystemCallOf(pid_t thread) const {
  // The number and the arguments, or "running", or -1 for a sleep outside a call.
  const std::string text = Read(thread, "syscall");
  if (text.empty() || text[0] < '0' || text[0] > '9') return std::nullopt;
  char* rest = nullptr;
  SystemCallState call = {.number = std::strtol(text.c_str(), &rest, 10)};
  for (uint64_t& argument : call.arguments) argument = std::strtoull(rest, &rest, 16);
  return call;
}

Confinement ProcessView::ConfinementOf(pid_t thread) const {
  const std::string status = Read(thread, "status");
  struct stat network = {};
  fstatat(directory_.get(), fmt::format("task/{}/ns/net", thread).c_str(), &network, 0);
  // The strict mode is no filter, but counts as one here.
  return {.seccomp_filters =
              FieldIn(status, "Seccomp_filters") + (FieldIn(status, "Seccomp") == 1 ? 1 : 0),
          .no_new_privileges = FieldIn(status, "NoNewPrivs") != 0,
          .network = network.st_ino,
          .tracer = static_cast<pid_t>(FieldIn(status, "TracerPid"))};
}

uint64_t ProcessView::ControlBlockOf(pid_t thread) {
  uint64_t head = 0;
  size_t size = 0;
  return syscall(SYS_get_robust_list, thread, &head, &size) == 0 ? head : 0;
}

std::string ProcessView::Read(const std::string& name) const {
  return ReadWholeFile(name, directory_.get()).value_or("");
}

std::string ProcessView::Read(pid_t thread, std::string_view name) const {
  return Read(fmt::format("task/{}/{}", thread, name));
}

}  // namespace truce
