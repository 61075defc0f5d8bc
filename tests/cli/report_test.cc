// The daemon's history, and `truce report`.

#include <gmock/gmock.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "daemon/history/recorder.h"
#include "tests/cli/cli.h"
#include "tests/support/test_mount.h"
#include "tools/report/formats.h"
#include "tools/report/summary.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

// Five seconds in which `read` came from disk and the budget was used up.
Period FiveSeconds(Bytes read, int64_t faults = 0, double stall = 0) {
  Reading after = {.time = Instant(std::chrono::seconds(5)),
                   .wall_time = 5,
                   .status = {.budget_bytes = MiB(100)},
                   .read_bytes = read.count(),
                   .major_faults = faults,
                   .stall_seconds = stall};
  after.status.file.resident_bytes = read;
  return PeriodBetween({}, after);
}

std::string VerdictOn(const Period& period, const std::string& stall_scope = "machine") {
  return Summarize({.stall_scope = stall_scope, .periods = {period}}).verdict;
}

TEST(History, StaysBoundedAndLosesNoTraffic) {
  constexpr int kReadings = 5000;
  History history;
  for (int i = 0; i < kReadings; ++i) history.Add(FiveSeconds(i % 4 == 0 ? MiB(40) : MiB(0), 1));
  ASSERT_EQ(history.periods().size(), History::kMostPeriods);
  EXPECT_EQ(history.periods()[History::kMostPeriods / 2 + 1].seconds(), 5);
  EXPECT_LT(history.periods().front().seconds(), kReadings * 5 / 50);
  const Period total = TotalOf(history.periods());
  EXPECT_EQ(total.read_bytes, MiB(10).count() * kReadings);
  EXPECT_EQ(total.busy.major_faults, kReadings / 4);
  EXPECT_EQ(total.quiet.seconds, kReadings * 5 * 3 / 4);
  EXPECT_NEAR(total.cache.mean, MiB(10).count(), 1);
  EXPECT_EQ(total.cache.peak, MiB(40).count());
}

TEST(History, AddsUpTheProcessesOfAProgramAndKeepsItsPeak) {
  Reading reading;
  reading.status.processes = {{.command = "tab", .swapped_bytes = MiB(1)},
                              {.command = "tab", .swapped_bytes = MiB(2)},
                              {.command = "<b>\n", .swapped_bytes = MiB(2)},
                              {.command = "other", .swapped_bytes = MiB(9), .backend = "counted"}};
  reading.status.vm.swapped_bytes = MiB(5);
  Period period = PeriodBetween({}, reading);
  reading.status.processes.erase(reading.status.processes.begin());
  period.Append(PeriodBetween({}, reading));
  const HistoryReply reply = DecodeHistory(EncodeHistory({.periods = {period}})).value();
  EXPECT_THAT(ReportAsText(reply),
              testing::ContainsRegex("tab +root +3 MiB\n<b>.x0a +root +2 MiB\n\n"));
  EXPECT_THAT(ReportAsHtml(reply), testing::Not(HasSubstr("<b>")));
}

TEST(Report, ClaimsNoMoreThanTheFiguresShow) {
  EXPECT_THAT(VerdictOn(FiveSeconds(KiB(4), 900, 2)), HasSubstr("never busy"));
  EXPECT_THAT(VerdictOn(FiveSeconds(MiB(50))), HasSubstr("Truce held them"));
  EXPECT_THAT(VerdictOn(FiveSeconds(MiB(50), 0, 1)), testing::StartsWith("Programs waited"));
  EXPECT_THAT(VerdictOn(FiveSeconds(MiB(50), 900), ""), testing::StartsWith("Programs waited"));
  EXPECT_THAT(Summarize({.limit_bytes = GiB(8).count(), .periods = {FiveSeconds(MiB(50))}}).verdict,
              HasSubstr("as well without Truce"));
  Period roomy = FiveSeconds(MiB(50));
  roomy.full_seconds = 0;
  EXPECT_THAT(VerdictOn(roomy), HasSubstr("as well without Truce"));
}

TEST(Report, SinceTakesAnAgeOrALocalTime) {
  setenv("TZ", "UTC", 1);
  tzset();
  constexpr double kMidnight = 1'740'787'200;  // 2025-03-01.
  const auto hours = [](const char* text) {
    return (ParseSince(text, kMidnight + 12 * 3600).value() - kMidnight) / 3600;
  };
  EXPECT_EQ(hours("90m"), 10.5);
  EXPECT_EQ(hours("2d"), -36);
  EXPECT_EQ(hours("09:30"), 9.5);
  EXPECT_EQ(hours("23:00"), -1);
  EXPECT_EQ(hours("today"), 0);
  EXPECT_EQ(hours("yesterday"), -24);
  EXPECT_EQ(hours("2025-02-28 18:00"), -6);
  for (const char* bad : {"", "soon", "25:00", "2026-01-01", "-1d"}) {
    EXPECT_FALSE(ParseSince(bad, kMidnight).ok()) << bad;
  }
  HistoryReply history = {.periods = {{.end = 5}, {.end = 10}, {.end = 15}}};
  KeepSince(history, 7);
  EXPECT_EQ(history.periods.size(), 2);
  KeepSince(history, 99);
  EXPECT_EQ(history.periods.size(), 1);
}

TEST(Report, TellsOfTheTrafficOnARealMount) {
  TRUCE_NEEDS_FUSE();
  const TestMount mount(StoreType::kDirectory, {"--memory", "32M"});
  EXPECT_THAT(Truce({"report", mount.path()}).out, HasSubstr("No program lent memory"));
  ASSERT_OK(Shell("head -c 96M /dev/urandom >file; sync file; cat file >/dev/null",
                  {.directory = mount.path()}));
  const std::string page = mount.scratch() / "report.html";
  const ProcessResult result =
      Truce({"report", mount.path(), "--since=1h", "--json", "--html", page});
  ASSERT_OK(result);
  const nlohmann::json total = nlohmann::json::parse(result.out).at("total");
  EXPECT_GE(total["written_bytes"], MiB(96).count());
  EXPECT_GE(total["read_bytes"], MiB(64).count());
  EXPECT_GT(total["busy"]["seconds"], 0);
  EXPECT_GT(total["programs_bytes"]["peak"], 0);
  EXPECT_THAT(ReadFile(page), testing::AllOf(HasSubstr("Files were busy for"), HasSubstr("<svg")));
  EXPECT_TRUE(Refused(Truce({"report", mount.path(), "--since", "soon"}), "is not a time"));
  EXPECT_TRUE(Refused(Truce({"report", mount.path(), "--html", "/no/such"}), "cannot write"));
}

}  // namespace
}  // namespace truce::test
