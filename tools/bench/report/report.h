// What a benchmark found, in one form that prints as tables, as JSON or as a page.

#pragma once

#include <cstdint>
#include <string>
#include <variant>
#include <vector>

#include "base/status.h"
#include "base/units.h"
#include "tools/text/chart.h"

namespace truce {

struct Ratio {
  double value = 0;
};

// A part of a whole, which a table shows in percent.
struct Share {
  double value = 0;
};

inline Ratio operator/(Bytes a, Bytes b) {
  return {static_cast<double>(a.count()) / static_cast<double>(b.count())};
}
inline Ratio RatioOf(Duration a, Duration b) { return {ToSeconds(a) / ToSeconds(b)}; }

struct Field {
  std::string Text() const;

  // In JSON, where sizes are bytes and times are seconds, and no value or kForever is null.
  std::string key;
  std::string heading;  // In a table. Empty to leave the field out of it.
  std::variant<std::monostate, bool, int64_t, std::string, Bytes, Duration, Ratio, Share> value;
};

using Record = std::vector<Field>;

Record Joined(std::initializer_list<Record> parts);

// One table. Its rows have the same fields.
struct Section {
  std::string title;
  std::vector<Record> rows;
};

struct Report {
  std::string AsText() const;
  // {"benchmark", "settings": {...}, "runs": [the rows of every section], "notes": [...]}
  std::string AsJson() const;
  std::string AsHtml() const;

  std::string benchmark;
  Record settings;
  std::vector<Section> sections;
  std::vector<std::string> notes;
  std::vector<Chart> charts;  // The first is the main chart.
  absl::Status failure;       // An error that did not invalidate the figures.
};

// Of at least one measurement.
struct Summary {
  static Summary Of(std::vector<Duration> samples);

  Duration min;
  Duration median;
  Duration mean;
  Duration p99;  // The nearest rank: with fewer than 100 samples, the greatest.
  Duration max;
};

// To three digits or so: "2.41 ms", "15.8 s".
std::string FormatMeasurement(Duration time);
// `a` as a multiple of `b`: "1.25 times", or "1/300 times" when it is much less.
std::string Times(Duration a, Duration b);

}  // namespace truce
