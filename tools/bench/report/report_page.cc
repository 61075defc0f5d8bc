// A report as one HTML page. It has no script, and fetches nothing.

#include <fmt/core.h>

#include "tools/bench/report/report.h"

namespace truce {
namespace {

constexpr const char* kPageHead = R"html(<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 sans-serif; color: #222; background: #fff; max-width: 1480px; margin: 0 auto; padding: 1em 1.5em; }
h1 { font-size: 1.6em; }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em; }
dl { display: flex; flex-wrap: wrap; gap: .5em 2em; }
dt { color: #666; font-size: .85em; }
dt::first-letter { text-transform: uppercase; }
dd { margin: 0; }
dd, li, h2 { overflow-wrap: anywhere; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .45em; border-bottom: 1px solid #ddd; text-align: right; }
.text { text-align: left; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 560px), 1fr)); gap: 1em; margin-top: 2em; }
svg { max-width: 100%; height: auto; }
</style>
)html";

std::string Element(std::string_view tag, std::string_view text) {
  return fmt::format("<{0}>{1}</{0}>\n", tag, EscapeMarkup(text));
}

std::string TableRow(const Record& row, bool as_headings) {
  std::string cells;
  for (const Field& field : row) {
    if (field.heading.empty()) continue;
    cells += fmt::format("<{0}{1}>{2}</{0}>", as_headings ? "th" : "td",
                         std::holds_alternative<std::string>(field.value) ? " class=\"text\"" : "",
                         EscapeMarkup(as_headings ? field.heading : field.Text()));
  }
  return "<tr>" + cells + "</tr>\n";
}

}  // namespace

std::string Report::AsHtml() const {
  const std::string title = "truce bench " + benchmark;
  std::string page = kPageHead + Element("title", title) + "</head>\n<body>\n";
  page += Element("h1", title) + "<dl>\n";
  for (const Field& field : settings) {
    if (field.heading.empty()) continue;
    page += "<div>" + Element("dt", field.heading) + Element("dd", field.Text()) + "</div>\n";
  }
  page += "</dl>\n<ul>\n";
  for (const std::string& note : notes) page += Element("li", note);
  page += "</ul>\n";
  for (const Section& section : sections) {
    if (section.rows.empty()) continue;
    page += Element("h2", section.title) + "<div class=\"table\"><table>\n";
    page += TableRow(section.rows.front(), /*as_headings=*/true);
    for (const Record& row : section.rows) page += TableRow(row, /*as_headings=*/false);
    page += "</table></div>\n";
  }
  page += "<div class=\"charts\">\n";
  for (const Chart& chart : charts) page += chart.AsSvg();
  return page + "</div>\n</body>\n</html>\n";
}

}  // namespace truce
