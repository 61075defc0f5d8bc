// Which process of a job gives up pages, on a fake clock.

#include "vmarb/user/pager/aging/reclaimer.h"

#include "base/clock.h"
#include "tests/support/support.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

constexpr Frames kOneRun(kRunPages);

// Its pages are zeros, which need no swap.
struct ModelProcess : PageSource {
  ModelProcess(EvictedPageStore& pages, int runs, Instant ran)
      : store(pages), size(kOneRun * runs), ran_at(ran) {}

  void Sample(Instant now) override {
    if (has_woken) ran_at = now;
  }
  Instant last_ran() const override { return ran_at; }
  Frames mapped() const override { return size; }
  bool CanGive(Instant /*now*/) const override { return size > Frames(0) && !stopped; }
  void GiveWay(Need /*need*/, Instant /*now*/) override {
    size -= kOneRun;
    store.Queue(
        evicted.emplace_back(store.Accept(PageBuffer::Allocate(kRunPages), ran_at)).batch());
  }

  EvictedPageStore& store;
  Frames size;
  Instant ran_at;
  bool has_woken = false;
  bool stopped = false;
  std::vector<Slice> evicted;
};

class Reclaim : public testing::Test {
 protected:
  Frames Order(int runs, Instant used_before) {
    reclaimer_.Order(kOneRun * runs, used_before);
    for (int step = 0; step < 100 && reclaimer_.busy(); ++step) {
      reclaimer_.Advance(Frames(0), clock_.Now());
    }
    EXPECT_FALSE(reclaimer_.busy());
    return reclaimer_.given();
  }

  FakeClock clock_;
  EvictedPageStore store_{Fd()};
  ModelProcess editor_{store_, 8, clock_.Now() - 1s};
  ModelProcess idle_{store_, 4, clock_.Now() - 1h};
  Reclaimer reclaimer_{store_, [this] { return std::vector<PageSource*>{&editor_, &idle_}; }};
};

TEST_F(Reclaim, TheProcessThatHasSleptLongestGivesFirst) {
  EXPECT_EQ(reclaimer_.OldestAccess(clock_.Now()), idle_.ran_at);
  EXPECT_EQ(Order(5, kNever), kOneRun * 5);
  EXPECT_EQ(idle_.size, Frames(0));
  EXPECT_EQ(editor_.size, kOneRun * 7);
}

TEST_F(Reclaim, AnOrderTakesNothingThatWasUsedSinceItsTime) {
  EXPECT_EQ(Order(10, clock_.Now() - 1min), kOneRun * 4);
  EXPECT_EQ(editor_.size, kOneRun * 8);
}

TEST_F(Reclaim, AProcessThatHasJustWokenKeepsItsPages) {
  idle_.has_woken = true;
  EXPECT_EQ(Order(1, clock_.Now() - 1min), Frames(0));
}

TEST_F(Reclaim, OfProcessesThatRunTheLargestGives) {
  editor_.ran_at = clock_.Now();
  idle_.ran_at = clock_.Now() - 10ms;
  Order(2, kNever);
  EXPECT_EQ(editor_.size, kOneRun * 6);
}

TEST_F(Reclaim, AJobWhoseProcessesCannotGiveOffersNothing) {
  editor_.stopped = idle_.stopped = true;
  EXPECT_FALSE(reclaimer_.OldestAccess(clock_.Now()));
  EXPECT_FALSE(reclaimer_.KeepLimit(kOneRun, kOneRun * 12, clock_.Now()));
}

TEST_F(Reclaim, AJobStartsToPageShortlyBeforeItsLimit) {
  const Frames limit = kOneRun * 32;
  EXPECT_FALSE(reclaimer_.KeepLimit(limit, kOneRun * 30, clock_.Now()));
  EXPECT_TRUE(reclaimer_.KeepLimit(limit, kOneRun * 31, clock_.Now()));
  EXPECT_TRUE(reclaimer_.busy());
}

}  // namespace
}  // namespace truce::test
