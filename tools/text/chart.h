// Line, stacked and bar charts, drawn as SVG.

#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace truce {

struct Axis {
  enum class Unit {
    kNumber,
    kCount,  // Marked in whole numbers.
    kSeconds,
    kBytes,
  };
  enum class Scale {
    kLinear,
    kLogarithmic,
    kPercentile,  // Of shares from 0 to 1. 90%, 99% and 99.9% are equally far apart.
  };

  std::string label;
  Unit unit = Unit::kNumber;
  Scale scale = Scale::kLinear;
};

struct Series {
  struct Point {
    double x = 0;
    double y = 0;
  };

  std::string name;
  std::vector<Point> points;
};

struct Chart {
  enum class Kind {
    kLines,
    kStacked,  // The series have the same x values.
    kBars,     // A point's y is the index of its group, and x the length of its bar.
  };

  // A complete <svg> element, which is also a file of its own.
  std::string AsSvg() const;

  std::string title;
  Kind kind = Kind::kLines;
  Axis x;
  Axis y;
  std::vector<Series> series;
  std::vector<std::string> groups;
};

// `text` as it must be written in HTML or SVG to stay text, whatever bytes it holds.
std::string EscapeMarkup(std::string_view text);

}  // namespace truce
