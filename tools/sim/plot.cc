#include "tools/sim/plot.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>

namespace truce::sim {
namespace {

// The area within the axes.
constexpr double kLeft = 70;
constexpr double kRight = 630;
constexpr double kTop = 20;
constexpr double kBottom = 400;
constexpr double kLegendRow = 20;

// Okabe and Ito's colours, which differ for colour-blind readers too. Dashes tell the rest apart.
constexpr std::array kColours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                 "#e69f00", "#56b4e9", "#000000"};
constexpr std::array kDashes = {"none", "7 4", "2 3"};

// Maps values to the interval from 0 to 1, with round numbers for marks.
class Axis {
 public:
  static Axis Linear(double most, double least_step) {
    const double decade = std::pow(10, std::floor(std::log10(std::max(most / 5, least_step))));
    double step = decade;
    for (const int factor : {2, 5, 10}) {
      if (most / step > 8) step = decade * factor;
    }
    Axis axis(false);
    for (int i = 0; i < 2 || axis.marks_.back() < most; ++i) axis.marks_.push_back(step * i);
    return axis;
  }

  static Axis Logarithmic(double least, double most) {
    const bool wide = most / least > 1000;
    Axis axis(true);
    for (double decade = std::pow(10, std::floor(std::log10(least)));; decade *= 10) {
      for (const int factor : {1, 2, 5}) {
        if (wide && factor != 1) break;
        if (decade * factor <= least) axis.marks_.clear();
        axis.marks_.push_back(decade * factor);
        if (decade * factor >= most) return axis;
      }
    }
  }

  const std::vector<double>& marks() const { return marks_; }
  double Place(double value) const {
    if (!logarithmic_) return value / marks_.back();
    return std::log(value / marks_.front()) / std::log(marks_.back() / marks_.front());
  }

 private:
  explicit Axis(bool logarithmic) : logarithmic_(logarithmic) {}

  bool logarithmic_;
  std::vector<double> marks_;
};

std::string SvgLine(double x1, double y1, double x2, double y2, std::string_view style) {
  return fmt::format(R"(<line x1="{:.1f}" y1="{:.1f}" x2="{:.1f}" y2="{:.1f}" {}/>)", x1, y1, x2,
                     y2, style);
}

std::string SvgText(double x, double y, std::string_view anchor, std::string_view text) {
  return fmt::format(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>)", x, y, anchor,
                     text);
}

}  // namespace

void Plot::Add(const std::string& curve, double size, double miss_ratio) {
  auto found = std::ranges::find(curves_, curve, &Curve::label);
  if (found == curves_.end()) found = curves_.insert(found, {curve});
  found->points[size] = miss_ratio;
}

std::string Plot::Svg() const {
  double smallest = HUGE_VAL;
  double largest = 0;
  double worst = 0;
  for (const Curve& curve : curves_) {
    for (const auto& [size, ratio] : curve.points) {
      smallest = std::min(smallest, size);
      largest = std::max(largest, size);
      worst = std::max(worst, ratio);
    }
  }
  const Axis across =
      largest > smallest * 40 ? Axis::Logarithmic(smallest, largest) : Axis::Linear(largest, 1);
  const Axis up = Axis::Linear(worst, 1e-5);
  const auto x = [&](double size) { return std::lerp(kLeft, kRight, across.Place(size)); };
  const auto y = [&](double ratio) { return std::lerp(kBottom, kTop, up.Place(ratio)); };

  constexpr std::string_view kGrid = R"(stroke="#ddd")";
  std::vector<std::string> parts;
  for (const double mark : across.marks()) {
    parts.push_back(SvgLine(x(mark), kTop, x(mark), kBottom, kGrid));
    parts.push_back(SvgText(x(mark), kBottom + 18, "middle", fmt::format("{:g}", mark)));
  }
  for (const double mark : up.marks()) {
    parts.push_back(SvgLine(kLeft, y(mark), kRight, y(mark), kGrid));
    parts.push_back(SvgText(kLeft - 8, y(mark) + 4, "end", fmt::format("{:g}", mark)));
  }
  parts.push_back(SvgText((kLeft + kRight) / 2, kBottom + 42, "middle", size_label_));
  parts.push_back("<g transform=\"rotate(-90)\">" +
                  SvgText(-(kTop + kBottom) / 2, 18, "middle", "miss ratio") + "</g>");

  double row = kTop;
  for (size_t i = 0; i < curves_.size(); ++i, row += kLegendRow) {
    const char* colour = kColours[i % kColours.size()];
    const std::string pen = fmt::format(R"(stroke="{}" stroke-width="2" stroke-dasharray="{}")",
                                        colour, kDashes[i / kColours.size() % kDashes.size()]);
    std::string path;
    for (const auto& [size, ratio] : curves_[i].points) {
      path += fmt::format("{:.1f},{:.1f} ", x(size), y(ratio));
      parts.push_back(fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3" fill="{}"/>)", x(size),
                                  y(ratio), colour));
    }
    parts.push_back(fmt::format(R"(<polyline points="{}" fill="none" {}/>)", path, pen));
    parts.push_back(SvgLine(kRight + 20, row + 6, kRight + 50, row + 6, pen));
    parts.push_back(SvgText(kRight + 58, row + 10, "start", curves_[i].label));
  }

  return fmt::format(
      R"(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}")"
      R"( font-family="sans-serif" font-size="13">
<title>Miss-ratio curves</title>
<rect width="100%" height="100%" fill="white"/>
{2}
</svg>
)",
      kRight + 250, std::max(kBottom + 55, row + kTop), fmt::join(parts, "\n"));
}

}  // namespace truce::sim
