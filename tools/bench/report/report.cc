#include "tools/bench/report/report.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "base/unit_text.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

using Json = nlohmann::ordered_json;
using namespace std::chrono_literals;

struct ToText {
  std::string operator()(std::monostate /*none*/) const { return "-"; }
  std::string operator()(bool value) const { return value ? "yes" : "no"; }
  std::string operator()(int64_t value) const { return std::to_string(value); }
  std::string operator()(const std::string& value) const { return value; }
  std::string operator()(Bytes value) const { return FormatSize(value); }
  std::string operator()(Ratio ratio) const { return fmt::format("{:.2f}x", ratio.value); }
  std::string operator()(Share share) const { return fmt::format("{:.2f}%", share.value * 100); }
  // A multiple of 100 ms is taken to be a setting rather than a measurement, and is shown as one.
  std::string operator()(Duration value) const {
    return value == kForever || value % 100ms == 0s ? FormatDuration(value)
                                                    : FormatMeasurement(value);
  }
};

struct ToJson {
  Json operator()(std::monostate /*none*/) const { return nullptr; }
  Json operator()(Bytes value) const { return value.count(); }
  Json operator()(Ratio ratio) const { return ratio.value; }
  Json operator()(Share share) const { return share.value; }
  Json operator()(Duration value) const {
    return value == kForever ? Json() : Json(ToSeconds(value));
  }
  Json operator()(const auto& value) const { return value; }
};

Json AsObject(const Record& record) {
  Json object = Json::object();
  for (const Field& field : record) object[field.key] = std::visit(ToJson(), field.value);
  return object;
}

std::string AsTable(const std::vector<Record>& rows) {
  std::string alignment;
  std::vector<std::string> headings;
  for (const Field& field : rows.front()) {
    if (field.heading.empty()) continue;
    alignment += std::holds_alternative<std::string>(field.value) ? 'l' : 'r';
    headings.push_back(field.heading);
  }
  Table table(alignment);
  table.Add(headings);
  for (const Record& row : rows) {
    std::vector<std::string> cells;
    for (const Field& field : row) {
      if (!field.heading.empty()) cells.push_back(field.Text());
    }
    table.Add(cells);
  }
  return table.Render();
}

}  // namespace

std::string Field::Text() const { return std::visit(ToText(), value); }

Record Joined(std::initializer_list<Record> parts) {
  Record record;
  for (const Record& part : parts) record.insert(record.end(), part.begin(), part.end());
  return record;
}

std::string Report::AsText() const {
  std::string text;
  for (const Field& field : settings) {
    if (field.heading.empty()) continue;
    text += (text.empty() ? "" : ", ") + field.heading + " " + Printable(field.Text());
  }
  text += '\n';
  for (const Section& section : sections) {
    if (!section.rows.empty()) text += "\n" + section.title + "\n" + AsTable(section.rows);
  }
  if (!notes.empty()) text += '\n';
  for (const std::string& note : notes) text += Printable(note) + '\n';
  return text;
}

std::string Report::AsJson() const {
  Json runs = Json::array();
  for (const Section& section : sections) {
    for (const Record& row : section.rows) runs.push_back(AsObject(row));
  }
  const Json report = {
      {"benchmark", benchmark}, {"settings", AsObject(settings)}, {"runs", runs}, {"notes", notes}};
  return report.dump(2, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace) + '\n';
}

Summary Summary::Of(std::vector<Duration> samples) {
  std::ranges::sort(samples);
  const size_t count = samples.size();
  return {.min = samples.front(),
          .median = (samples[(count - 1) / 2] + samples[count / 2]) / 2,
          .mean = std::reduce(samples.begin(), samples.end()) / std::ssize(samples),
          .p99 = samples[(count * 99 + 99) / 100 - 1],
          .max = samples.back()};
}

std::string FormatMeasurement(Duration time) {
  const double number = ToSeconds(time) * (time < 1s ? 1000 : 1);
  const int decimals = number < 10 ? 2 : static_cast<int>(number < 100);
  return fmt::format("{:.{}f} {}", number, decimals, time < 1s ? "ms" : "s");
}

std::string Times(Duration a, Duration b) {
  const double ratio = RatioOf(a, b).value;
  if (ratio < 0.1) return fmt::format("1/{:.0f} times", 1 / ratio);
  return fmt::format("{:.{}f} times", ratio, ratio < 10 ? 2 : 0);
}

}  // namespace truce
