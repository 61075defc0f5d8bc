#include "vmarb/user/pager/aging/probe_pace.h"

#include "tests/support/support.h"

namespace truce::test {
namespace {

constexpr int64_t kRuns = 800;
constexpr Duration kRound = std::chrono::seconds(1);

TEST(ProbePace, SamplesMemoryThatIsInUseAndCoversMemoryThatIsNot) {
  ProbePace pace;
  Instant last_ran = Instant() + kRound;
  int64_t touched = 0;
  // Places all that it may, and then the program runs.
  const auto round = [&](bool touches) {
    const int64_t quota = pace.Quota(kRuns, touched, kRound, last_ran);
    pace.NotePlaced(quota);
    EXPECT_EQ(pace.Quota(kRuns, touched, kRound, last_ran + kRound / 2), 0);
    if (touches) touched += quota;
    last_ran += kRound;
    return quota;
  };
  EXPECT_EQ(round(true), kRuns / 8);
  EXPECT_EQ(round(false), kRuns / 8);
  EXPECT_EQ(round(false), kRuns);
  EXPECT_EQ(round(true), kRuns);
  EXPECT_EQ(round(true), kRuns / 8);
}

}  // namespace
}  // namespace truce::test
