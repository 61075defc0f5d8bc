// What a benchmark found, in one form that prints as tables or as JSON.

#pragma once

#include <cstdint>
#include <string>
#include <variant>
#include <vector>

#include "base/units.h"

namespace truce {

struct Ratio {
  double value = 0;
};

inline Ratio operator/(Bytes a, Bytes b) {
  return {static_cast<double>(a.count()) / static_cast<double>(b.count())};
}
inline Ratio RatioOf(Duration a, Duration b) { return {ToSeconds(a) / ToSeconds(b)}; }

struct Field {
  // In JSON, where sizes are bytes and times are seconds, and no value or kForever is null.
  std::string key;
  std::string heading;  // In a table. Empty to leave the field out of it.
  std::variant<std::monostate, bool, int64_t, std::string, Bytes, Duration, Ratio> value;
};

using Record = std::vector<Field>;

// One table. Its rows have the same fields.
struct Section {
  std::string title;
  std::vector<Record> rows;
};

struct Report {
  std::string AsText() const;
  // {"benchmark", "settings": {...}, "runs": [the rows of every section], "notes": [...]}
  std::string AsJson() const;

  std::string benchmark;
  Record settings;
  std::vector<Section> sections;
  std::vector<std::string> notes;
};

// Of at least one measurement.
struct Summary {
  static Summary Of(std::vector<Duration> samples);

  Duration min;
  Duration median;
  Duration mean;
  Duration max;
};

// To three digits or so: "2.41 ms", "15.8 s".
std::string FormatMeasurement(Duration time);

}  // namespace truce
