#include "vmarb/user/pager/process/activity.h"

#include <csignal>

#include "tests/support/support.h"

namespace truce::test {
namespace {

TEST(Activity, RemembersARunWhoeverLookedFirst) {
  Subprocess sleeper({"sh", "-c", "echo ready; exec sleep 60"});
  ASSERT_EQ(sleeper.ReadLine(std::chrono::seconds(20)), "ready");
  sleeper.Signal(SIGSTOP);
  const ProcessView view(sleeper.pid());
  Activity activity(view, {});
  ASSERT_TRUE(Eventually([&] { return view.StateOf(sleeper.pid()) == 'T' && !activity.Look({}); }));

  EXPECT_TRUE(activity.TakeRan());
  EXPECT_FALSE(activity.TakeRan());
}

}  // namespace
}  // namespace truce::test
