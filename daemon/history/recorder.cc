#include "daemon/history/recorder.h"

#include <absl/strings/numbers.h>
#include <pthread.h>

#include <algorithm>
#include <map>

#include "base/clock.h"
#include "base/fd.h"
#include "base/proc_text.h"

namespace truce {
namespace {

constexpr Duration kBetweenReadings = std::chrono::seconds(5);

// A period counts as busy if its file I/O reaches either of these rates.
constexpr double kBusyBytesASecond = MiB(1).count();
constexpr double kBusyBlocksASecond = 20;
// The budget counts as used up when less than this part of it is free. Pageout keeps 1/32 free.
constexpr int64_t kFullDivisor = 16;

// From the first line of a pressure file: "some avg10=0.00 avg60=0.00 avg300=0.00 total=1234".
std::optional<double> StallSecondsIn(const std::string& file) {
  constexpr std::string_view kTotal = "total=";
  const std::string text = ReadWholeFile(file).value_or("");
  const size_t start = text.find(kTotal);
  if (start == std::string::npos) return std::nullopt;
  const std::string rest = text.substr(start + kTotal.size());
  double microseconds = 0;
  if (!absl::SimpleAtod(rest.substr(0, rest.find('\n')), &microseconds)) return std::nullopt;
  return microseconds / 1e6;
}

void ReadKernelCounters(Reading& reading) {
  const std::string io = ReadWholeFile("/proc/self/io").value_or("");
  reading.read_bytes = NumberAfter(io, "read_bytes:").value_or(0);
  reading.written_bytes = NumberAfter(io, "write_bytes:").value_or(0);

  const std::optional<std::string>& cgroup = reading.status.machine.cgroup;
  const std::string events =
      ReadWholeFile(cgroup ? *cgroup + "/memory.stat" : "/proc/vmstat").value_or("");
  // In cgroup v1, only total_pgmajfault includes child cgroups. Elsewhere there is only pgmajfault.
  reading.major_faults = NumberAfter(events, "total_pgmajfault")
                             .value_or(NumberAfter(events, "pgmajfault").value_or(0));

  if (const auto own = cgroup ? StallSecondsIn(*cgroup + "/memory.pressure") : std::nullopt) {
    reading.stall_seconds = *own;
    reading.stall_scope = "cgroup";
  } else if (const auto all = StallSecondsIn("/proc/pressure/memory")) {
    reading.stall_seconds = *all;
    reading.stall_scope = "machine";
  }
}

std::vector<Lender> LendersIn(const DaemonStatus& status) {
  std::map<std::pair<std::string, uid_t>, Bytes> paged_out;
  for (const ProcessStatus& process : status.processes) {
    if (process.swapped_bytes == Bytes(0) || process.backend == "counted") continue;
    paged_out[{process.command, process.uid}] += process.swapped_bytes;
  }
  std::vector<Lender> lenders;
  for (const auto& [who, size] : paged_out)
    lenders.push_back({who.first, who.second, size.count()});
  return lenders;
}

MemoryLevel LevelAt(Bytes size) { return {static_cast<double>(size.count()), size.count()}; }

}  // namespace

Period PeriodBetween(const Reading& before, const Reading& after) {
  const DaemonStatus& old = before.status;
  const DaemonStatus& now = after.status;
  Period period = {.start = before.wall_time,
                   .end = after.wall_time,
                   .read_bytes = after.read_bytes - before.read_bytes,
                   .written_bytes = after.written_bytes - before.written_bytes,
                   .hits = now.file.hits - old.file.hits,
                   .misses = now.file.misses - old.file.misses,
                   .programs = LevelAt(now.machine.programs_bytes),
                   .cache = LevelAt(now.file.resident_bytes),
                   .lent = LevelAt(now.vm.swapped_bytes),
                   .budget = LevelAt(now.budget_bytes),
                   .lenders = LendersIn(now)};
  period.RankLenders();

  Waiting waiting = {.seconds = ToSeconds(after.time - before.time),
                     .page_ins = std::max<int64_t>(now.vm.page_ins - old.vm.page_ins, 0)};
  // The counters of two different cgroups cannot be subtracted.
  if (old.machine.cgroup == now.machine.cgroup) {
    waiting.major_faults = std::max<int64_t>(after.major_faults - before.major_faults, 0);
    waiting.stall_seconds = std::max(after.stall_seconds - before.stall_seconds, 0.0);
  }
  // A rate over less than a second would make a single read look busy.
  const double span = std::max(waiting.seconds, 1.0);
  const bool busy =
      static_cast<double>(period.read_bytes + period.written_bytes) >= kBusyBytesASecond * span ||
      static_cast<double>(period.hits + period.misses) >= kBusyBlocksASecond * span;
  (busy ? period.busy : period.quiet) = waiting;
  const Bytes least_free = std::min(old.free_bytes, now.free_bytes);
  if (busy && least_free * kFullDivisor < now.budget_bytes) period.full_seconds = waiting.seconds;
  return period;
}

HistoryRecorder::HistoryRecorder(std::function<DaemonStatus()> status)
    : status_(std::move(status)), last_(Read()), thread_([this] { Loop(); }) {}

HistoryRecorder::~HistoryRecorder() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  stop_.Signal();
}

HistoryReply HistoryRecorder::Reply(std::optional<uid_t> only_user) {
  const MutexLock lock(mutex_);
  const Reading now = Read();
  HistoryReply reply = {.cgroup = now.status.machine.cgroup.value_or(""),
                        .limit_bytes = now.status.machine.limit_bytes.count(),
                        .stall_scope = now.stall_scope,
                        .periods = history_.periods()};
  reply.periods.push_back(PeriodBetween(last_, now));
  for (Period& period : reply.periods) {
    std::erase_if(period.lenders,
                  [&](const Lender& one) { return only_user && one.uid != *only_user; });
  }
  return reply;
}

Reading HistoryRecorder::Read() const {
  Reading reading = {.time = SystemClock().Now(),
                     .wall_time = ToSeconds(std::chrono::system_clock::now().time_since_epoch()),
                     .status = status_()};
  ReadKernelCounters(reading);
  return reading;
}

void HistoryRecorder::Loop() {
  pthread_setname_np(pthread_self(), "truce-history");
  const MutexLock lock(mutex_);
  while (!stopping_) {
    if (stop_.WaitUntil(mutex_, last_.time + kBetweenReadings)) continue;
    Reading now = Read();
    history_.Add(PeriodBetween(last_, now));
    last_ = std::move(now);
  }
}

}  // namespace truce
