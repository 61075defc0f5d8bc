// What a simulation found, and the three ways to print it.

#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "tools/sim/plot.h"

namespace truce::sim {

// One value of a result.
struct Field {
  static Field Name(std::string key, std::string_view name);
  static Field Count(std::string key, int64_t count);
  static Field Ratio(std::string key, double ratio);
  // It does not apply to this result.
  static Field Absent(std::string key);

  std::string key;      // For JSON and CSV.
  std::string value;    // As JSON; it needs no escapes.
  std::string heading;  // For the table, which leaves the field out if this is empty.
  std::string shown;
};

struct Results {
  // They all have the same keys, and there is at least one.
  std::vector<std::vector<Field>> rows;
  Plot plot;
  // For standard error.
  std::vector<std::string> warnings;
};

double MissRatio(int64_t faults, int64_t references);

std::string AsTable(const Results& results);
std::string AsJson(const Results& results);
std::string AsCsv(const Results& results);

}  // namespace truce::sim
