// What happened in an arena, moment by moment, and its charts.

#pragma once

#include <functional>
#include <string>
#include <vector>

#include "tools/bench/contest/arena.h"
#include "tools/bench/report/report.h"
#include "tools/text/chart.h"

namespace truce {

// The durations of one kind of operation, each with the time at which it happened.
class Timings {
 public:
  void Add(Duration at, Duration took) { entries_.push_back({at, took}); }
  int64_t count() const { return std::ssize(entries_); }

  // These need at least one entry.
  Summary Summarize() const;
  // KEY_min_seconds, _median_, _mean_, _p99_ and _max_. A table shows the median, p99 and max.
  Record Fields(const std::string& key, const std::string& heading) const;

  Series OverTime(std::string name) const;
  Series Percentiles(std::string name) const;

 private:
  struct Entry {
    Duration at;
    Duration took;
  };

  std::vector<Duration> Sorted() const;

  std::vector<Entry> entries_;
};

// Charts with no series yet, for OverTime and for Percentiles.
Chart TimelineChart(std::string title, std::string what);
Chart PercentileChart(std::string title, std::string what);

// How a person uses a program: a pause, and then a burst of actions. The first action of a burst
// meets whatever a job has done to the program's memory during the pause.
struct Bursts {
  // A burst ends early after this long. On a contender that thrashes, it could take minutes.
  static constexpr Duration kLongest = std::chrono::seconds(4);
  static constexpr Duration kBetweenActions = std::chrono::milliseconds(20);

  Record Settings() const;

  Duration pause;
  int count = 0;
  int actions = 0;  // In each.
};

// The measurements of all of one entrant's runs, joined on one time axis.
class Timeline {
 public:
  static constexpr Duration kInterval = std::chrono::milliseconds(100);

  // Begins a run. The arena must outlast the calls below, up to the next Enter.
  void Enter(const Arena& arena);
  // Ends the run, and gives the first error in watching it.
  absl::Status Leave();

  Duration Now() const;
  // Notes the split of memory. Call it once an interval.
  void Watch();
  // Watches for `time`, or until `over` holds. Returns false in the second case.
  bool Sleep(Duration time, const std::function<bool()>& over = {});
  // Has the program touch its heap, and adds that to touches().
  absl::StatusOr<Duration> Touch(InteractiveProgram& program);

  const Timings& touches() const { return touches_; }
  // The cache's least and greatest size, from each run's first touch on.
  Record CacheFields() const;
  const Paging& paging() const { return paging_; }
  Record PagingFields() const;
  Chart MemoryChart(const std::string& title) const;

 private:
  struct Reading {
    Duration at;
    MemorySplit split;
  };

  const Arena* arena_ = nullptr;
  Instant origin_;
  bool touched_ = false;
  absl::Status error_;
  std::vector<Reading> readings_;
  std::vector<Bytes> cache_sizes_;
  Timings touches_;
  Paging paging_;
};

}  // namespace truce
