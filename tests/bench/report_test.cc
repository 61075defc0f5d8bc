// Percentiles and charts, and the page as a browser sees it.

#include <absl/strings/str_replace.h>
#include <gmock/gmock.h>

#include "tests/bench/bench.h"
#include "tools/bench/contest/timeline.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

// Shows the page in a frame as narrow as a phone, and then writes what it found there.
constexpr const char* kInspector = R"html(<!DOCTYPE html>
<iframe src="report.html" width="400" onload="inspect(contentDocument)"></iframe>
<script>
function inspect(page) {
  const all = (selector) => [...page.querySelectorAll(selector)];
  const inside = (mark) => {
    const box = mark.getBoundingClientRect(), chart = mark.closest('svg').getBoundingClientRect();
    return box.left >= chart.left && box.right <= chart.right &&
           box.top >= chart.top && box.bottom <= chart.bottom;
  };
  document.body.textContent = JSON.stringify({
    command: all('dd')[0].textContent,
    rows: all('tr').length,
    charts: all('svg > title').map((title) => title.textContent),
    curves: all('polyline, polygon').filter((curve) => curve.getTotalLength() > 0).length,
    strays: all('svg text, svg polyline, svg polygon').filter((mark) => !inside(mark)).length,
    foreign: all('script, img, link, iframe, [src], [href]').length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  });
}
</script>)html";

// Opens inspector.html of `site`, which must replace its body with a JSON object.
nlohmann::json Inspect(const TempDir& site) {
  const ProcessResult browser = RunProcess(
      {"chromium", "--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files",
       "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND",
       "--user-data-dir=profile", "--dump-dom", site / "inspector.html"},
      kPatience, {.environment = {"HOME=" + site.path().string()}, .directory = site.path()});
  EXPECT_OK(browser);
  const size_t start = browser.out.find("<body>{");
  if (start == std::string::npos) throw std::runtime_error("no result in " + browser.out);
  const std::string text = browser.out.substr(start + 6, browser.out.rfind('}') - start - 5);
  return nlohmann::json::parse(
      absl::StrReplaceAll(text, {{"&lt;", "<"}, {"&gt;", ">"}, {"&amp;", "&"}}));
}

TEST(Summary, GivesTheNearestRankAsP99) {
  std::vector<Duration> times;
  for (int i = 300; i > 0; --i) times.emplace_back(i * 1ms);
  EXPECT_EQ(Summary::Of(times).p99, 297ms);
  EXPECT_EQ(Summary::Of({1ms, 9ms, 2ms}).p99, 9ms);
  EXPECT_EQ(Summary::Of({1ms, 9ms, 2ms}).median, 2ms);
}

TEST(Timings, AThinnedSeriesKeepsTheOneStall) {
  Timings timings;
  for (int i = 0; i < 100'000; ++i) timings.Add(i * 1ms, i == 54'321 ? 3s : 1ms);
  for (const Series& series : {timings.OverTime(""), timings.Percentiles("")}) {
    EXPECT_LT(series.points.size(), 1000);
    EXPECT_EQ(std::ranges::max(series.points, {}, &Series::Point::y).y, 3);
  }
}

TEST(Chart, DrawsNoPointsOrZerosOnEveryScale) {
  for (const auto kind : {Chart::Kind::kLines, Chart::Kind::kStacked, Chart::Kind::kBars}) {
    for (const auto scale :
         {Axis::Scale::kLinear, Axis::Scale::kLogarithmic, Axis::Scale::kPercentile}) {
      for (const Series& series : {Series{"a"}, Series{"a", {{0, 0}}}}) {
        const Chart chart = {.kind = kind,
                             .x = {.scale = scale},
                             .y = {.scale = scale},
                             .series = {series},
                             .groups = {"b"}};
        EXPECT_THAT(chart.AsSvg(), testing::Not(testing::ContainsRegex("nan|inf")));
      }
    }
  }
}

TEST(Chart, DashesTheLinesForWhichNoColourIsLeft) {
  Chart chart = {.series = std::vector(7, Series{"a", {{1, 1}, {2, 2}}})};
  EXPECT_THAT(chart.AsSvg(), testing::Not(HasSubstr("dasharray")));
  chart.series.push_back(chart.series.front());
  EXPECT_THAT(chart.AsSvg(), testing::ContainsRegex("<polyline [^>]*dasharray"));
}

TEST(Chart, KeepsNamesAsText) {
  const Chart chart = {.title = "</svg>", .series = {{"a&<b>\x01", {{1, 1}}}}};
  EXPECT_THAT(chart.AsSvg(), HasSubstr("<title>&lt;/svg&gt;</title>"));
  EXPECT_THAT(chart.AsSvg(), HasSubstr(">a&amp;&lt;b&gt;\\x01</text>"));
}

TEST(ReportPage, ShowsEveryColumnOfAWideTableOnALaptopScreen) {
  TRUCE_NEEDS_PROGRAM("chromium");
  Record row = {{"name", "Contender", std::string("Truce, adopted at penalty 20m")}};
  row.resize(14, {"time", "Touch p50", Duration(2410us)});
  const TempDir site;
  WriteFile(site / "report.html", Report{.sections = {{"Wide", {row}}}}.AsHtml());
  WriteFile(site / "inspector.html", R"html(<!DOCTYPE html>
      <iframe src="report.html" width="1100" onload="
        const table = contentDocument.querySelector('.table');
        document.body.textContent = JSON.stringify({hidden: table.scrollWidth - table.clientWidth});
      "></iframe>)html");
  EXPECT_EQ(Inspect(site)["hidden"], 0);
}

TEST_F(Bench, ABrowserShowsTheReportsChartsAndTheCommandAsText) {
  TRUCE_NEEDS_PROGRAM("chromium");
  const TempDir site;
  const std::string name = "</dd><script>document.write(1)</script><img src=a>&amp;";
  ASSERT_OK(
      Run({"probe", "--native", "--heap", "4M", "--sleep", "50ms", "--rounds", "2", "--report",
           site / "report.html", "--plot", site / "plot.svg", "--", "echo", name}));
  EXPECT_THAT(ReadFile(site / "report.html"), HasSubstr(ReadFile(site / "plot.svg")));

  WriteFile(site / "inspector.html", kInspector);
  nlohmann::json seen = Inspect(site);
  EXPECT_EQ(seen["command"], "echo '" + name + "'");
  EXPECT_EQ(seen["rows"], 2);
  EXPECT_EQ(seen["charts"],
            nlohmann::json({"Each touch", "Percentiles of touches", "Linux, as it is"}));
  EXPECT_EQ(seen["curves"], 5);
  EXPECT_EQ(seen["strays"], 0);
  EXPECT_EQ(seen["foreign"], 0);
  EXPECT_EQ(seen["overflows"], false);
}

}  // namespace
}  // namespace truce::test
