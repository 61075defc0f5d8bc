// Miss-ratio curves, drawn as SVG.

#pragma once

#include <map>
#include <string>
#include <vector>

namespace truce::sim {

class Plot {
 public:
  explicit Plot(std::string size_label = "") : size_label_(std::move(size_label)) {}

  // `size` is positive.
  void Add(const std::string& curve, double size, double miss_ratio);
  std::string Svg() const;

 private:
  struct Curve {
    std::string label;
    std::map<double, double> points;
  };

  std::string size_label_;
  std::vector<Curve> curves_;
};

}  // namespace truce::sim
