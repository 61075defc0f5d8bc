#include "tools/sim/results.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "tools/text/terminal.h"

namespace truce::sim {
namespace {

Field MakeField(std::string key, std::string value, std::string shown) {
  std::string heading = key;
  std::ranges::replace(heading, '_', ' ');
  return {std::move(key), std::move(value), std::move(heading), std::move(shown)};
}

std::string Joined(const std::vector<Field>& row, std::string_view separator, auto text_of) {
  std::vector<std::string> texts;
  for (const Field& field : row) texts.push_back(text_of(field));
  return fmt::format("{}", fmt::join(texts, separator));
}

}  // namespace

Field Field::Name(std::string key, std::string_view name) {
  return MakeField(std::move(key), fmt::format(R"("{}")", name), std::string(name));
}

Field Field::Count(std::string key, int64_t count) {
  return MakeField(std::move(key), std::to_string(count), std::to_string(count));
}

Field Field::Ratio(std::string key, double ratio) {
  return MakeField(std::move(key), fmt::format("{:.6f}", ratio), fmt::format("{:.4f}", ratio));
}

Field Field::Absent(std::string key) { return MakeField(std::move(key), "null", "-"); }

double MissRatio(int64_t faults, int64_t references) {
  return references == 0 ? 0 : static_cast<double>(faults) / static_cast<double>(references);
}

std::string AsTable(const Results& results) {
  const auto cells = [](const std::vector<Field>& row, std::string Field::*part) {
    std::vector<std::string> texts;
    for (const Field& field : row) {
      if (!field.heading.empty()) texts.push_back(field.*part);
    }
    return texts;
  };
  const std::vector<std::string> headings = cells(results.rows.front(), &Field::heading);
  Table table('l' + std::string(headings.size() - 1, 'r'));
  table.Add(headings);
  for (const auto& row : results.rows) table.Add(cells(row, &Field::shown));
  return table.Render();
}

std::string AsJson(const Results& results) {
  const auto member = [](const Field& field) {
    return fmt::format(R"("{}": {})", field.key, field.value);
  };
  std::vector<std::string> objects;
  for (const auto& row : results.rows) objects.push_back("  {" + Joined(row, ", ", member) + "}");
  return fmt::format("{{\"results\": [\n{}\n]}}\n", fmt::join(objects, ",\n"));
}

std::string AsCsv(const Results& results) {
  const auto cell = [](const Field& field) {
    std::string text = field.value == "null" ? "" : field.value;
    std::erase(text, '"');
    return text;
  };
  std::string text = Joined(results.rows.front(), ",", [](const Field& f) { return f.key; }) + '\n';
  for (const auto& row : results.rows) text += Joined(row, ",", cell) + '\n';
  return text;
}

}  // namespace truce::sim
