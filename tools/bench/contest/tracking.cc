#include "tools/bench/contest/tracking.h"

#include <sys/resource.h>

#include <algorithm>
#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/workloads/file_job.h"

namespace truce {
namespace {

// The job reads at a fixed rate, 12.5 MiB a second. So serving it costs the daemon the same before
// and after the adoption, and the difference is the cost of tracking.
constexpr Duration kPressureStep = std::chrono::milliseconds(250);
constexpr int64_t kReadsAStep = 50;
constexpr Bytes kPressureRead = KiB(64);
// One process in this many is busy: it touches its heap once a second.
constexpr size_t kProcessesABusyOne = 10;
constexpr size_t kStepsASecond = 4;

// The daemon's processor time in each round.
struct TrackingOutcome {
  std::vector<Duration> before_adoption;
  std::vector<Duration> under_pressure;
  std::vector<Duration> idle;
  Bytes swapped;
};

class TrackingRun {
 public:
  TrackingRun(const Testbed& testbed, const TrackingOptions& options, Arena& arena)
      : testbed_(testbed), options_(options), arena_(arena) {}

  absl::Status Run(TrackingOutcome& outcome);

 private:
  absl::Status Read(Bytes size, int64_t count) const;
  // Each returns the daemon's processor time, scaled to exactly options_.time.
  absl::StatusOr<Duration> MeasureUnderPressure();
  Duration MeasureIdle() const;
  Duration DaemonTime() const { return ProcessorTime(arena_.mount().daemon().pid()); }

  const Testbed& testbed_;
  const TrackingOptions& options_;
  Arena& arena_;
  std::vector<InteractiveProgram> programs_;
};

absl::Status TrackingRun::Read(Bytes size, int64_t count) const {
  return OutputOf({testbed_.interactive_program(), "--random-reads", FileJob::kInput,
                   std::to_string(size.count()), std::to_string(count)},
                  std::chrono::minutes(30), arena_.ForJob())
      .status();
}

absl::StatusOr<Duration> TrackingRun::MeasureUnderPressure() {
  const Duration before = DaemonTime();
  const Instant start = SystemClock().Now();
  int64_t steps = 0;
  do {
    TRUCE_RETURN_IF_ERROR(Read(kPressureRead, kReadsAStep));
    for (size_t i = steps % kStepsASecond * kProcessesABusyOne; i < programs_.size();
         i += kProcessesABusyOne * kStepsASecond) {
      TRUCE_RETURN_IF_ERROR(programs_[i].Touch().status());
    }
    std::this_thread::sleep_until(start + kPressureStep * ++steps);
  } while (kPressureStep * steps < options_.time);
  const double scale = RatioOf(options_.time, SystemClock().Now() - start).value;
  return std::chrono::duration_cast<Duration>((DaemonTime() - before) * scale);
}

Duration TrackingRun::MeasureIdle() const {
  // Wait first, because the daemon treats memory as short until 2 s after pageout last ran.
  std::this_thread::sleep_for(std::min<Duration>(options_.time, std::chrono::seconds(3)));
  const Duration before = DaemonTime();
  std::this_thread::sleep_for(options_.time);
  return DaemonTime() - before;
}

absl::Status TrackingRun::Run(TrackingOutcome& outcome) {
  std::vector<pid_t> pids;
  for (int i = 0; i < options_.processes; ++i) {
    TRUCE_ASSIGN_OR_RETURN(InteractiveProgram program,
                           arena_.StartInteractive(options_.contest.heap));
    pids.push_back(program.pid());
    programs_.push_back(std::move(program));
  }
  TRUCE_RETURN_IF_ERROR(arena_.Mount());
  // This fills the cache, so that memory is short from here on.
  TRUCE_RETURN_IF_ERROR(Read(MiB(1), options_.contest.memory.count() * 2 / MiB(1).count()));
  TRUCE_ASSIGN_OR_RETURN(outcome.before_adoption.emplace_back(), MeasureUnderPressure());
  TRUCE_RETURN_IF_ERROR(arena_.Adopt(pids));
  TRUCE_ASSIGN_OR_RETURN(outcome.under_pressure.emplace_back(), MeasureUnderPressure());
  outcome.idle.push_back(MeasureIdle());

  TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(arena_.mount()));
  if (counters.processes != options_.processes) {
    return Error("the daemon has {} of {} processes", counters.processes, options_.processes);
  }
  Bytes swapped;
  for (const pid_t pid : pids) swapped += ProcessMemory(pid, "VmSwap");
  outcome.swapped = std::max(outcome.swapped, swapped);
  for (InteractiveProgram& program : programs_) TRUCE_RETURN_IF_ERROR(program.Finish());
  return absl::OkStatus();
}

// Each child takes four descriptors.
absl::Status AllowDescriptorsFor(int processes) {
  rlimit limit = {};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = std::max<rlim_t>(limit.rlim_cur, static_cast<rlim_t>(processes) * 4 + 256);
  if (setrlimit(RLIMIT_NOFILE, &limit) == 0) return absl::OkStatus();
  return ErrnoError("cannot open {} files, for {} processes", limit.rlim_cur, processes);
}

}  // namespace

absl::StatusOr<Report> RunTracking(const Testbed& testbed, const TrackingOptions& options) {
  const ContestOptions& rules = options.contest;
  // A process has about half a MiB beside its heap.
  const Bytes programs = (rules.heap + KiB(512)) * options.processes;
  if (programs > rules.memory * 3 / 4) {
    return Error("{} processes need at least {} of --memory", options.processes,
                 FormatSize(programs * 4 / 3));
  }
  TRUCE_RETURN_IF_ERROR(AllowDescriptorsFor(options.processes));
  std::vector<Entrant> own;
  for (const Duration penalty : options.penalties)
    own.push_back({Entrant::Kind::kAdopted, penalty});
  TRUCE_ASSIGN_OR_RETURN(Contest contest, Contest::Open(testbed, rules, own, rules.memory));
  Steps steps(contest.turns() + 1);
  steps.Begin("Writing the input");
  TRUCE_RETURN_IF_ERROR(WriteLines(testbed.native_path() / FileJob::kInput, rules.memory).status());
  std::vector<TrackingOutcome> outcomes(contest.entrants().size());
  TRUCE_RETURN_IF_ERROR(contest.TakeTurns(
      [&](const Entrant& entrant) { steps.Begin(entrant.name()); },
      [&](size_t i, Arena& arena) { return TrackingRun(testbed, options, arena).Run(outcomes[i]); },
      Contest::Mounting::kByTheRun));

  Report report = contest.NewReport("tracking");
  report.settings.push_back({"processes", "processes", int64_t{options.processes}});
  report.settings.push_back({"time_seconds", "each measurement", options.time});
  report.sections = {{"The daemon's processor time, as a share of a core"}};
  const auto share = [&](const std::vector<Duration>& rounds) {
    return RatioOf(Summary::Of(rounds).median, options.time).value;
  };
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const double adopted = share(outcomes[i].under_pressure);
    const double before = share(outcomes[i].before_adoption);
    report.sections[0].rows.push_back(
        Joined({contest.entrants()[i].Identity("Contender"),
                {{"idle_core_share", "Idle", Share{share(outcomes[i].idle)}},
                 {"pressure_core_share", "Under pressure", Share{adopted}},
                 {"unadopted_core_share", "before adopting", Share{before}},
                 {"tracking_core_share", "Difference", Share{adopted - before}},
                 {"swapped_bytes", "Paged out", outcomes[i].swapped}}}));
  }
  return report;
}

}  // namespace truce
