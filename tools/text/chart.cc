#include "tools/text/chart.h"

#include <absl/strings/str_replace.h>
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "base/unit_text.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

// In pixels.
constexpr double kChartWidth = 720;
constexpr double kPlotLeft = 96;
constexpr double kPlotRight = kChartWidth - 28;
constexpr double kPlotHeight = 220;
constexpr double kMargin = 16;
constexpr double kTextLine = 20;
constexpr double kLetterWidth = 7;
constexpr double kBarPitch = 16;
constexpr double kBarLabelRoom = 44;

constexpr size_t kMostMarkers = 80;
// The Okabe-Ito palette, whose colours colour-blind readers can tell apart.
constexpr std::array kColours = {"#0072b2", "#e69f00", "#009e73", "#d55e00",
                                 "#cc79a7", "#56b4e9", "#555555"};
// For the lines that come after the colours have run out.
constexpr std::array kDashes = {"", R"( stroke-dasharray="7 4")", R"( stroke-dasharray="2 3")"};

const char* ColourOf(size_t series) { return kColours[series % kColours.size()]; }

std::string PenOf(size_t series) {
  return fmt::format(R"(stroke="{}" stroke-width="1.5"{})", ColourOf(series),
                     kDashes[series / kColours.size() % kDashes.size()]);
}

std::string Spell(const Axis& axis, double value) {
  if (axis.scale == Axis::Scale::kPercentile) return fmt::format("{:g}%", value * 100);
  if (value == 0) return "0";
  if (axis.unit == Axis::Unit::kBytes) return FormatSize(Bytes(std::llround(value)));
  const auto rounded = [](double n) {
    return n < 100 ? fmt::format("{:.3g}", n) : fmt::format("{:.0f}", n);
  };
  if (axis.unit != Axis::Unit::kSeconds) return rounded(value);
  if (value < 0.9995e-3) return rounded(value * 1e6) + " µs";
  return value < 0.9995 ? rounded(value * 1e3) + " ms" : rounded(value) + " s";
}

// Round values that span `least` to `most`. There are at least two.
std::vector<double> TicksFor(const Axis& axis, double least, double most) {
  const double finest = axis.unit == Axis::Unit::kCount ? 1 : 0;
  std::vector<double> ticks;
  if (axis.scale == Axis::Scale::kPercentile) {
    ticks = {0, 0.5, 0.9};
    while (ticks.back() < most && ticks.size() < 8) ticks.push_back(1 - (1 - ticks.back()) / 10);
  } else if (axis.scale == Axis::Scale::kLogarithmic) {
    ticks = {std::max(std::pow(10, std::ceil(std::log10(std::max(least, 1e-9))) - 1), finest)};
    while (ticks.back() < most || ticks.size() < 2) ticks.push_back(ticks.back() * 10);
  } else {
    const double rough = most > 0 ? std::max(most / 6, finest) : 1;
    double step = std::exp2(std::ceil(std::log2(rough)));
    if (axis.unit != Axis::Unit::kBytes) {
      const double power = std::pow(10, std::floor(std::log10(rough)));
      step = power * (rough <= power * 2 ? 2 : rough <= power * 5 ? 5 : 10);
    }
    ticks = {0, step};
    while (ticks.back() < most) ticks.push_back(ticks.back() + step);
  }
  return ticks;
}

// Maps the values of an axis to pixel positions.
class Ruler {
 public:
  Ruler(const Axis& axis, const std::vector<Series>& all, double Series::Point::*coordinate,
        double from, double to)
      : scale_(axis.scale), from_(from), to_(to) {
    std::vector<double> values;
    for (const Series& series : all) {
      for (const Series::Point& point : series.points) values.push_back(point.*coordinate);
    }
    if (values.empty()) values = {0.5};
    ticks_ = TicksFor(axis, std::ranges::min(values), std::ranges::max(values));
  }

  const std::vector<double>& ticks() const { return ticks_; }

  double operator()(double value) const {
    const double first = Warp(ticks_.front());
    const double warped = Warp(std::clamp(value, ticks_.front(), ticks_.back()));
    return from_ + (to_ - from_) * (warped - first) / (Warp(ticks_.back()) - first);
  }

 private:
  double Warp(double value) const {
    if (scale_ == Axis::Scale::kPercentile) return -std::log(1 - value);
    return scale_ == Axis::Scale::kLogarithmic ? std::log(value) : value;
  }

  Axis::Scale scale_;
  double from_;
  double to_;
  std::vector<double> ticks_;
};

// Draws a chart from the top down.
class Painter {
 public:
  explicit Painter(const Chart& chart) : chart_(chart) {}

  std::string Paint() && {
    Text(kMargin, top_, chart_.title, R"(font-size="14" font-weight="bold")");
    Legend();
    if (chart_.kind == Chart::Kind::kBars) {
      Bars();
    } else {
      Curves();
    }
    return fmt::format(
        R"(<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{0}" height="{1}" )"
        R"(viewBox="0 0 {0} {1}" font-family="sans-serif" font-size="12" fill="#222">)"
        "\n<title>{2}</title>\n"
        R"(<rect width="{0}" height="{1}" fill="#fff"/>)"
        "\n{3}</svg>\n",
        kChartWidth, top_, EscapeMarkup(chart_.title), svg_);
  }

 private:
  void Text(double x, double y, std::string_view text, std::string_view style = "") {
    svg_ += fmt::format("<text x=\"{:.1f}\" y=\"{:.1f}\" {}>{}</text>\n", x, y, style,
                        EscapeMarkup(text));
  }

  void Box(double x, double y, double width, double height, const char* colour) {
    svg_ += fmt::format(R"(<rect x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}" fill="{}"/>)"
                        "\n",
                        x, y, width, height, colour);
  }

  void Legend() {
    double left = kChartWidth;
    for (size_t i = 0; i < chart_.series.size(); ++i) {
      const std::string& name = chart_.series[i].name;
      const bool dashed = chart_.kind == Chart::Kind::kLines && i >= kColours.size();
      const double swatch = dashed ? 29 : 10;
      const double width = swatch + kLetterWidth * static_cast<double>(name.size()) + 22;
      if (left + width > kChartWidth) {
        left = kMargin;
        top_ += kTextLine;
      }
      if (dashed) {
        svg_ +=
            fmt::format("<path d=\"M{:.1f},{:.1f} h{}\" {}/>\n", left, top_ - 5, swatch, PenOf(i));
      } else {
        Box(left, top_ - 10, swatch, 10, ColourOf(i));
      }
      Text(left + swatch + 4, top_, name);
      left += width;
    }
    top_ += kMargin;
  }

  // Leaves top_ below the axis.
  void BottomAxis(const Ruler& x, double height) {
    for (const double tick : x.ticks()) {
      Box(x(tick), top_, 1, height, "#e4e4e4");
      Text(x(tick), top_ + height + kMargin, Spell(chart_.x, tick), R"(text-anchor="middle")");
    }
    top_ += height + kMargin + kTextLine;
    Text((kPlotLeft + kPlotRight) / 2, top_, chart_.x.label, R"(text-anchor="middle")");
    top_ += kMargin;
  }

  void Bars() {
    const Ruler x(chart_.x, chart_.series, &Series::Point::x, kPlotLeft,
                  kPlotRight - kBarLabelRoom);
    const double first = top_;
    const double pitch = kBarPitch * static_cast<double>(chart_.series.size() + 1);
    BottomAxis(x, pitch * static_cast<double>(chart_.groups.size()));
    double middle = first + pitch / 2;
    for (const std::string& group : chart_.groups) {
      Text(kPlotLeft - 8, middle + 4, group, R"(text-anchor="end")");
      middle += pitch;
    }
    for (size_t i = 0; i < chart_.series.size(); ++i) {
      for (const Series::Point& point : chart_.series[i].points) {
        const double y = first + point.y * pitch + (static_cast<double>(i) + 0.5) * kBarPitch;
        Box(kPlotLeft, y, x(point.x) - kPlotLeft, kBarPitch - 2, ColourOf(i));
        Text(x(point.x) + 4, y + 11, Spell(chart_.x, point.x));
      }
    }
  }

  void Curves() {
    std::vector<Series> all = chart_.series;
    const bool stacked = chart_.kind == Chart::Kind::kStacked;
    for (size_t i = 1; stacked && i < all.size(); ++i) {
      for (size_t j = 0; j < all[i].points.size(); ++j) {
        all[i].points[j].y += all[i - 1].points[j].y;
      }
    }
    const Ruler x(chart_.x, all, &Series::Point::x, kPlotLeft, kPlotRight);
    const Ruler y(chart_.y, all, &Series::Point::y, top_ + kPlotHeight, top_);
    for (const double tick : y.ticks()) {
      Box(kPlotLeft, y(tick), kPlotRight - kPlotLeft, 1, "#e4e4e4");
      Text(kPlotLeft - 8, y(tick) + 4, Spell(chart_.y, tick), R"(text-anchor="end")");
    }
    Text(-(top_ + kPlotHeight / 2), kMargin + 6, chart_.y.label,
         R"svg(transform="rotate(-90)" text-anchor="middle")svg");
    BottomAxis(x, kPlotHeight);
    // Draw in reverse order, so that the tallest stacked area is at the back and the first line is
    // on top.
    for (size_t i = all.size(); i-- > 0;) {
      if (!all[i].points.empty()) Curve(all[i], i, x, y);
    }
  }

  void Curve(const Series& series, size_t index, const Ruler& x, const Ruler& y) {
    const char* colour = ColourOf(index);
    std::string path;
    for (const auto& point : series.points) {
      path += fmt::format("{:.1f},{:.1f} ", x(point.x), y(point.y));
    }
    if (chart_.kind == Chart::Kind::kStacked) {
      svg_ +=
          fmt::format("<polygon points=\"{0}{1:.1f},{3:.1f} {2:.1f},{3:.1f}\" fill=\"{4}\"/>\n",
                      path, x(series.points.back().x), x(series.points.front().x), y(0), colour);
      return;
    }
    svg_ += fmt::format("<polyline points=\"{}\" fill=\"none\" {}/>\n", path, PenOf(index));
    if (series.points.size() > kMostMarkers) return;
    for (const auto& point : series.points) {
      svg_ += fmt::format(R"(<circle cx="{:.1f}" cy="{:.1f}" r="3" fill="{}">)"
                          "<title>{}: {}</title></circle>\n",
                          x(point.x), y(point.y), colour, EscapeMarkup(series.name),
                          Spell(chart_.y, point.y));
    }
  }

  const Chart& chart_;
  std::string svg_;
  double top_ = kMargin + 8;
};

}  // namespace

std::string Chart::AsSvg() const { return Painter(*this).Paint(); }

std::string EscapeMarkup(std::string_view text) {
  return absl::StrReplaceAll(
      Printable(text),
      {{"&", "&amp;"}, {"<", "&lt;"}, {">", "&gt;"}, {"\"", "&quot;"}, {"'", "&#39;"}});
}

}  // namespace truce
