#include "tools/report/formats.h"

#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include <cmath>
#include <functional>
#include <nlohmann/json.hpp>

#include "tools/report/summary.h"
#include "tools/text/chart.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

constexpr size_t kLineWidth = 80;
constexpr int kPointsOfAChart = 200;

constexpr const char* kHead = R"html(<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 60em; margin: 0 auto; padding: 1em 1.5em; }
h1 { font-size: 1.4em; overflow-wrap: anywhere; }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em; }
.verdict { font-size: 1.15em; padding: .6em 1em; background: #f3f5f8; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
svg { max-width: 100%; height: auto; margin-top: 1.5em; }
</style>
)html";

std::string Wrapped(const std::string& paragraph) {
  std::string text;
  size_t line_start = 0;
  for (const absl::string_view word : absl::StrSplit(paragraph, ' ')) {
    if (text.size() > line_start) {
      const bool fits = text.size() - line_start + 1 + word.size() <= kLineWidth;
      text += fits ? ' ' : '\n';
      if (!fits) line_start = text.size();
    }
    text.append(word.data(), word.size());
  }
  return text + "\n";
}

std::string Tagged(std::string_view tag, std::string_view text) {
  return fmt::format("<{0}>{1}</{0}>", tag, EscapeMarkup(text));
}

std::string HtmlTable(const std::vector<std::vector<std::string>>& rows) {
  if (rows.empty()) return "";
  std::string html = "<div class=\"table\"><table>\n";
  for (const std::vector<std::string>& row : rows) {
    html += "<tr>";
    for (const std::string& cell : row) html += Tagged(&row == rows.data() ? "th" : "td", cell);
    html += "</tr>\n";
  }
  return html + "</table></div>\n";
}

// One step for each period, over the seconds since the first began.
Series SeriesOf(std::string name, const std::vector<Period>& periods,
                const std::function<double(const Period&)>& value) {
  Series series = {.name = std::move(name)};
  double elapsed = 0;
  for (const Period& period : periods) {
    series.points.push_back({elapsed, value(period)});
    elapsed += period.seconds();
    series.points.push_back({elapsed, value(period)});
  }
  return series;
}

std::vector<Chart> ChartsOf(const HistoryReply& history) {
  const std::vector<Period> periods = Coarsened(history.periods, kPointsOfAChart);
  const auto mean = [&](const char* name, MemoryLevel Period::*level) {
    return SeriesOf(name, periods, [level](const Period& period) { return (period.*level).mean; });
  };
  const auto rate = [&](const char* name, auto amount) {
    return SeriesOf(name, periods, [amount](const Period& period) {
      return static_cast<double>(std::invoke(amount, period)) / std::max(period.seconds(), 1.0);
    });
  };
  const Axis time = {"Time since the start", Axis::Unit::kSeconds};
  std::vector<Chart> charts = {
      {.title = "How the memory was split",
       .x = time,
       .y = {"Memory", Axis::Unit::kBytes},
       .series = {mean("programs", &Period::programs), mean("cache", &Period::cache),
                  mean("lent", &Period::lent)}},
      {.title = "File traffic",
       .x = time,
       .y = {"Each second", Axis::Unit::kBytes},
       .series = {rate("read", &Period::read_bytes), rate("written", &Period::written_bytes)}},
      {.title = "Major faults",
       .x = time,
       .y = {"Each second"},
       .series = {rate("all programs", [](const Period& period) {
         return period.busy.major_faults + period.quiet.major_faults;
       })}}};
  if (history.stall_scope.empty()) return charts;
  charts.push_back({.title = "Stall time",
                    .x = time,
                    .y = {"Percent of the time"},
                    .series = {rate(history.stall_scope.c_str(), [](const Period& period) {
                      return 100 * (period.busy.stall_seconds + period.quiet.stall_seconds);
                    })}});
  return charts;
}

using Json = nlohmann::ordered_json;

Json UnlessEmpty(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json JsonOf(const Period& period, bool has_stall) {
  const auto level = [](const MemoryLevel& of) {
    return Json{{"mean", std::llround(of.mean)}, {"peak", of.peak}};
  };
  const auto waiting = [&](const Waiting& during) {
    return Json{{"seconds", during.seconds},
                {"major_faults", during.major_faults},
                {"page_ins", during.page_ins},
                {"stall_seconds", has_stall ? Json(during.stall_seconds) : Json()}};
  };
  Json lenders = Json::array();
  for (const Lender& one : period.lenders) {
    lenders.push_back({{"command", one.command}, {"uid", one.uid}, {"peak_bytes", one.peak_bytes}});
  }
  return {{"start", period.start},
          {"end", period.end},
          {"read_bytes", period.read_bytes},
          {"written_bytes", period.written_bytes},
          {"hits", period.hits},
          {"misses", period.misses},
          {"programs_bytes", level(period.programs)},
          {"cache_bytes", level(period.cache)},
          {"lent_bytes", level(period.lent)},
          {"budget_bytes", level(period.budget)},
          {"busy", waiting(period.busy)},
          {"quiet", waiting(period.quiet)},
          {"full_seconds", period.full_seconds},
          {"lenders", lenders}};
}

}  // namespace

std::string ReportAsText(const HistoryReply& history) {
  const HistorySummary summary = Summarize(history);
  std::string text = Printable(summary.title) + "\n\n" + Wrapped(summary.verdict);
  for (const ReportSection& section : summary.sections) {
    text += "\n" + section.title + "\n" + Wrapped(absl::StrJoin(section.sentences, " "));
    if (section.table.empty()) continue;
    Table table("l" + std::string(section.table.front().size() - 1, 'r'));
    for (const std::vector<std::string>& row : section.table) table.Add(row);
    text += "\n" + table.Render();
  }
  return text;
}

std::string ReportAsHtml(const HistoryReply& history) {
  const HistorySummary summary = Summarize(history);
  std::string page = kHead + Tagged("title", summary.title) + "\n</head>\n<body>\n" +
                     Tagged("h1", summary.title) + "\n<p class=\"verdict\">" +
                     EscapeMarkup(summary.verdict) + "</p>\n";
  for (const ReportSection& section : summary.sections) {
    page += Tagged("h2", section.title) + "\n" +
            Tagged("p", absl::StrJoin(section.sentences, " ")) + "\n" + HtmlTable(section.table);
  }
  for (const Chart& chart : ChartsOf(history)) page += chart.AsSvg();
  return page + "</body>\n</html>\n";
}

std::string ReportAsJson(const HistoryReply& history) {
  const bool has_stall = !history.stall_scope.empty();
  Json periods = Json::array();
  for (const Period& period : history.periods) periods.push_back(JsonOf(period, has_stall));
  const Json report = {{"mountpoints", history.mountpoints},
                       {"cgroup", UnlessEmpty(history.cgroup)},
                       {"limit_bytes", history.limit_bytes},
                       {"stall_scope", UnlessEmpty(history.stall_scope)},
                       {"verdict", Summarize(history).verdict},
                       {"total", JsonOf(TotalOf(history.periods), has_stall)},
                       {"periods", periods}};
  return report.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace truce
