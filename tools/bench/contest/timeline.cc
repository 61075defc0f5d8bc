#include "tools/bench/contest/timeline.h"

#include <algorithm>
#include <span>
#include <thread>

#include "base/clock.h"

namespace truce {
namespace {

// A chart has no room for more.
constexpr size_t kMostPoints = 600;

size_t StrideFor(size_t points) { return points / kMostPoints + 1; }

}  // namespace

std::vector<Duration> Timings::Sorted() const {
  std::vector<Duration> times;
  times.reserve(entries_.size());
  for (const Entry& entry : entries_) times.push_back(entry.took);
  std::ranges::sort(times);
  return times;
}

Summary Timings::Summarize() const { return Summary::Of(Sorted()); }

Record Timings::Fields(const std::string& key, const std::string& heading) const {
  const Summary summary = Summarize();
  const bool shown = !heading.empty();
  return {{key + "_min_seconds", "", summary.min},
          {key + "_median_seconds", shown ? heading + " p50" : "", summary.median},
          {key + "_mean_seconds", "", summary.mean},
          {key + "_p99_seconds", shown ? "p99" : "", summary.p99},
          {key + "_max_seconds", shown ? "max" : "", summary.max}};
}

Series Timings::OverTime(std::string name) const {
  Series series = {std::move(name)};
  const size_t stride = StrideFor(entries_.size());
  for (size_t i = 0; i < entries_.size(); i += stride) {
    // Plot the slowest entry of each group, so that no stall is left out.
    const Entry slowest = std::ranges::max(
        std::span(entries_).subspan(i, std::min(stride, entries_.size() - i)), {}, &Entry::took);
    series.points.push_back({ToSeconds(slowest.at), ToSeconds(slowest.took)});
  }
  return series;
}

Series Timings::Percentiles(std::string name) const {
  Series series = {std::move(name)};
  const std::vector<Duration> times = Sorted();
  // The stride shrinks towards the tail, where every point is plotted.
  for (size_t i = 0; i < times.size(); i += StrideFor((times.size() - i) * 8)) {
    series.points.push_back(
        {static_cast<double>(i) / static_cast<double>(times.size()), ToSeconds(times[i])});
  }
  return series;
}

Chart TimelineChart(std::string title, std::string what) {
  return {.title = std::move(title),
          .x = {"Time, with the rounds end to end", Axis::Unit::kSeconds},
          .y = {std::move(what), Axis::Unit::kSeconds, Axis::Scale::kLogarithmic}};
}

Chart PercentileChart(std::string title, std::string what) {
  Chart chart = TimelineChart(std::move(title), std::move(what));
  chart.x = {"Percentile", Axis::Unit::kNumber, Axis::Scale::kPercentile};
  return chart;
}

Record Bursts::Settings() const {
  return {{"bursts", "bursts", int64_t{count}},
          {"actions", "actions in each", int64_t{actions}},
          {"pause_seconds", "pause", pause}};
}

void Timeline::Enter(const Arena& arena) {
  arena_ = &arena;
  origin_ = SystemClock().Now() - (readings_.empty() ? Duration(0) : readings_.back().at);
  touched_ = false;
  Watch();
}

absl::Status Timeline::Leave() {
  Watch();
  TRUCE_ASSIGN_OR_RETURN(const Paging paging, arena_->PagingSoFar());
  paging_.ins += paging.ins;
  paging_.outs += paging.outs;
  paging_.disk_read += paging.disk_read;
  paging_.disk_written += paging.disk_written;
  return error_;
}

Duration Timeline::Now() const { return SystemClock().Now() - origin_; }

void Timeline::Watch() {
  const absl::StatusOr<MemorySplit> split = arena_->Split();
  error_.Update(split.status());
  if (!split.ok()) return;
  readings_.push_back({Now(), *split});
  if (touched_) cache_sizes_.push_back(split->files);
}

bool Timeline::Sleep(Duration time, const std::function<bool()>& over) {
  const Instant end = After(SystemClock().Now(), time);
  // Take no reading just before the end, where it could disturb the measurement that follows.
  while (error_.ok() && SystemClock().Now() + kInterval * 3 / 2 < end) {
    if (over && over()) return false;
    std::this_thread::sleep_for(kInterval);
    Watch();
  }
  if (error_.ok()) std::this_thread::sleep_until(end);
  return !(over && over());
}

absl::StatusOr<Duration> Timeline::Touch(InteractiveProgram& program) {
  const Duration at = Now();
  touched_ = true;
  TRUCE_ASSIGN_OR_RETURN(const Duration took, program.Touch([this] { Watch(); }));
  touches_.Add(at, took);
  TRUCE_RETURN_IF_ERROR(error_);
  return took;
}

Record Timeline::CacheFields() const {
  Record fields = {{"cache_min_bytes", "Cache min"}, {"cache_max_bytes", "max"}};
  if (cache_sizes_.empty()) return fields;
  fields[0].value = std::ranges::min(cache_sizes_);
  fields[1].value = std::ranges::max(cache_sizes_);
  return fields;
}

Record Timeline::PagingFields() const {
  return {{"page_ins", "Page-ins", paging_.ins}, {"page_outs", "outs", paging_.outs}};
}

Chart Timeline::MemoryChart(const std::string& title) const {
  Chart chart = TimelineChart(title, "");
  chart.kind = Chart::Kind::kStacked;
  chart.y = {"Memory", Axis::Unit::kBytes};
  for (const auto& [name, part] : {std::pair("Programs", &MemorySplit::programs),
                                   {"Files", &MemorySplit::files},
                                   {"Other", &MemorySplit::other}}) {
    Series& series = chart.series.emplace_back(Series{name});
    for (size_t i = 0; i < readings_.size(); i += StrideFor(readings_.size())) {
      series.points.push_back(
          {ToSeconds(readings_[i].at), static_cast<double>((readings_[i].split.*part).count())});
    }
  }
  return chart;
}

}  // namespace truce
