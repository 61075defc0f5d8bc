#include "daemon/trace_recorder.h"

#include <fmt/format.h>
#include <poll.h>

#include <algorithm>
#include <map>

#include "daemon/control/protocol.h"

namespace truce {
namespace {

constexpr auto kTracePeriod = std::chrono::milliseconds(100);
constexpr Duration kTraceReaderTimeout = std::chrono::seconds(5);

std::string TraceTime(Duration time) {
  return time == kForever ? "inf" : std::to_string(time / std::chrono::microseconds(1));
}

// One recording: turns each period into text.
class Recording {
 public:
  explicit Recording(Pools& pools) : pools_(pools), residency_(pools.file().residency()) {
    const BudgetSettings settings = pools.broker().settings();
    text_ = "truce-trace 1\n";
    Line(start_, "budget {} {}", pools.broker().Snapshot().budget().count(),
         TraceTime(settings.penalty));
    const Residency::Lock lock(residency_);
    residency_.StartLog();
  }

  ~Recording() {
    const Residency::Lock lock(residency_);
    residency_.StopLog();
  }

  std::string EndPeriod() {
    AccessPeriod period;
    {
      const Residency::Lock lock(residency_);
      period = residency_.EndLogPeriod();
    }
    std::ranges::stable_sort(period.events, {}, &BlockEvent::when);
    for (const BlockEvent& event : period.events) Add(event);
    const Instant now = SystemClock().Now();
    if (period.lost > 0) Line(now, "lost {}", period.lost);
    const Frames overhead = pools_.broker().Snapshot().overhead();
    if (std::exchange(overhead_, overhead) != overhead) Line(now, "overhead {}", overhead.count());
    AddJobs(now);
    return std::exchange(text_, {});
  }

 private:
  template <typename... Args>
  void Line(Instant when, fmt::format_string<Args...> format, Args&&... args) {
    fmt::format_to(std::back_inserter(text_), "{} {}\n", TraceTime(when - start_),
                   fmt::format(format, std::forward<Args>(args)...));
  }

  void Add(const BlockEvent& event) {
    constexpr std::string_view kNames[] = {"cached", "read", "write"};
    if (event.kind == BlockEvent::Kind::kDrop) {
      Line(event.when, "drop {:#x} {}", event.file, event.block);
    } else {
      Line(event.when, "{} {:#x} {} {:#x} {:d}", kNames[static_cast<int>(event.kind)], event.file,
           event.block, event.pages, event.streamed);
    }
  }

  void AddJobs(Instant now) {
    std::map<int64_t, JobStats> jobs;
    const VmStats stats = pools_.vm().Stats();
    for (const JobStats& job : stats.jobs) {
      if (job.id == 0) continue;  // It has not been measured yet.
      jobs[job.id] = job;
      const auto known = jobs_.extract(job.id);
      if (!known.empty() && known.mapped() == job) continue;
      Line(now, "job {} {} {} {} {} {}", job.id, (job.resident - job.compressed).count(),
           job.swapped.count(), job.counters.page_ins,
           job.oldest_access ? TraceTime(*job.oldest_access - start_) : "-",
           job.own_penalty ? TraceTime(*job.own_penalty) : "-");
    }
    for (const auto& [id, usage] : jobs_) Line(now, "exit {}", id);
    jobs_ = std::move(jobs);
  }

  Pools& pools_;
  Residency& residency_;
  const Instant start_ = SystemClock().Now();
  std::string text_;
  Frames overhead_;
  std::map<int64_t, JobStats> jobs_;  // As last written.
};

// Each packet holds whole lines, so a trace that is cut short can still be read.
bool SendTraceText(const Fd& connection, std::string_view text) {
  while (!text.empty()) {
    const size_t size = text.rfind('\n', control::kLargestPacket - 1) + 1;
    if (send(connection.get(), text.data(), size, MSG_NOSIGNAL) < 0) return false;
    text.remove_prefix(size);
  }
  return true;
}

// False if the client has gone.
bool RecordTrace(Pools& pools, const Fd& connection, const std::stop_token& stop) {
  control::SetTimeout(connection.get(), kTraceReaderTimeout);
  Recording recording(pools);
  for (bool last = false; SendTraceText(connection, recording.EndPeriod());) {
    if (last) return true;
    pollfd watched = {.fd = connection.get(), .events = POLLIN};
    last = poll(&watched, 1, kTracePeriod.count()) > 0 || stop.stop_requested();
  }
  return false;
}

}  // namespace

absl::StatusOr<ControlReply> TraceRecorder::Offer() {
  if (recording_) return Error("another \"truce trace\" is recording this daemon; stop that first");
  return ControlReply{"", [this](Fd connection) { Start(std::move(connection)); }};
}

void TraceRecorder::Start(Fd connection) {
  if (recording_.exchange(true)) return;
  const MutexLock lock(mutex_);
  thread_ = std::jthread([this, client = std::move(connection)](const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), "trace");
    const bool whole = RecordTrace(pools_, client, stop);
    recording_ = false;
    if (whole) SendTraceText(client, control::kEndOfTrace);
  });
}

}  // namespace truce
