#include "vmarb/user/pager/faults/throttle.h"

#include <gtest/gtest.h>

#include "base/clock.h"

namespace truce {
namespace {

TEST(Throttle, ARestrainedJobGetsOneAllowanceAPeriodAndCannotSaveItUp) {
  FakeClock clock;
  Throttle throttle;
  EXPECT_EQ(throttle.Renew(false, false, clock.Now()), kNever);
  for (int period = 0; period < 3; ++period, clock.Advance(Throttle::kPeriod)) {
    EXPECT_EQ(throttle.Renew(true, false, clock.Now()), clock.Now() + Throttle::kPeriod);
    EXPECT_EQ(throttle.allowance().pages, Throttle::kPagesAPeriod);
  }
}

TEST(Throttle, GrowthWithoutFaultsIsPaidBackWithinABoundedTime) {
  FakeClock clock;
  Throttle throttle;
  throttle.Renew(true, false, clock.Now());
  throttle.Charge(ToFrames(GiB(1)));
  int periods = 0;
  for (; throttle.allowance().pages <= 0; ++periods) {
    clock.Advance(Throttle::kPeriod);
    throttle.Renew(true, false, clock.Now());
  }
  EXPECT_EQ(periods, Throttle::kLargestDebt / Throttle::kPagesAPeriod + 1);
}

}  // namespace
}  // namespace truce
