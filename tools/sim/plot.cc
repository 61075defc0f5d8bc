#include "tools/sim/plot.h"

#include <algorithm>
#include <cmath>

#include "tools/text/chart.h"

namespace truce::sim {

void Plot::Add(const std::string& curve, double size, double miss_ratio) {
  auto found = std::ranges::find(curves_, curve, &Curve::label);
  if (found == curves_.end()) found = curves_.insert(found, {curve});
  found->points[size] = miss_ratio;
}

std::string Plot::Svg() const {
  Chart chart = {
      .title = "Miss-ratio curves", .x = {size_label_, Axis::Unit::kCount}, .y = {"miss ratio"}};
  double smallest = HUGE_VAL;
  double largest = 0;
  for (const Curve& curve : curves_) {
    Series& series = chart.series.emplace_back(Series{curve.label});
    for (const auto& [size, ratio] : curve.points) {
      series.points.push_back({size, ratio});
      smallest = std::min(smallest, size);
      largest = std::max(largest, size);
    }
  }
  if (largest > smallest * 40) chart.x.scale = Axis::Scale::kLogarithmic;
  return chart.AsSvg();
}

}  // namespace truce::sim
