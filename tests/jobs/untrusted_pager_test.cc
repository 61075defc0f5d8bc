// Pagers that lie to the daemon, flood it or stall.

#include <poll.h>
#include <unistd.h>

#include <random>

#include "tests/support/support.h"
#include "vmarb/user/link/user_backend.h"
#include "vmarb/user/protocol/packet.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

constexpr uid_t kStranger = 54321;

std::pair<Fd, Fd> Connection() {
  std::array<int, 2> ends{};
  EXPECT_EQ(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()), 0);
  return {Fd(ends[0]), Fd(ends[1])};
}

class UntrustedPager : public testing::Test {
 protected:
  Fd Join(uid_t user) {
    auto [ours, daemons] = Connection();
    backend_.StartJob(std::move(daemons), {.uid = user});
    return std::move(ours);
  }
  // Returns once the pool has taken it in.
  void Report(const Fd& job, JobReport report) {
    report.usage.counters.page_ins = 1;
    ++reports_;
    ASSERT_TRUE(SendPacket(job.get(), report.Encode()));
    ASSERT_TRUE(Eventually([&] { return pool_.Stats().counters.page_ins == reports_; }));
  }
  int64_t Ago(Duration time) const { return (clock_.Now() - time).time_since_epoch().count(); }
  Frames Charged() const { return broker_.Snapshot().account(PoolKind::kVm).resident; }

  FakeClock clock_;
  FrameBroker broker_{{.budget = ToFrames(MiB(64))}};
  VmPool pool_{broker_, clock_};
  UserBackend backend_{broker_, pool_, clock_};
  int64_t reports_ = 0;
};

TEST_F(UntrustedPager, IsChargedOnlyForMemoryThatItsUserReallyHas) {
  const Fd liar = Join(kStranger);
  Report(liar, {.usage = {.pager_pid = getpid(), .resident = 1 << 20}, .processes = {{.pid = 1}}});
  EXPECT_EQ(Charged(), Frames(0));
}

TEST_F(UntrustedPager, CannotGiveItselfAHigherPenalty) {
  const Fd pushy = Join(kStranger);
  Report(pushy, {.usage = {.oldest_access = Ago(1s), .own_penalty = kForever.count()}});
  EXPECT_EQ(pool_.PenaltyOfOldest(20min), 20min);
}

TEST_F(UntrustedPager, ThatIgnoresAnOrderIsPassedOverAfterTheDeadline) {
  const Fd stalled = Join(geteuid());
  const Fd other = Join(geteuid());
  Report(stalled, {.usage = {.resident = 100, .oldest_access = Ago(1h)}});
  Report(other, {.usage = {.resident = 100, .oldest_access = Ago(1s)}});
  const Instant others_oldest = clock_.Now() - 1s;
  EXPECT_EQ(pool_.Reclaim({Frames(10), Frames(10)}).promised, Frames(10));
  EXPECT_EQ(pool_.Reclaim({Frames(10), Frames(10)}).promised, Frames(0));
  clock_.Advance(JobLink::kOrderDeadline);
  EXPECT_TRUE(Eventually([&] { return pool_.OldestAccess() == others_oldest; }));
  EXPECT_EQ(broker_.Snapshot().account(PoolKind::kVm).laundry, Frames(0));
}

TEST_F(UntrustedPager, ThatFloodsIsNotHeardWhileOthersAre) {
  const Fd flooder = Join(kStranger);
  int sent = 0;
  for (pollfd room = {flooder.get(), POLLOUT}; sent < 20'000 && poll(&room, 1, 500) == 1;) {
    sent += SendPacket(flooder.get(), JobReport().Encode()) ? 1 : 0;
  }
  EXPECT_LT(sent, 2 * JobLink::kMostReportsASecond);
  const Fd other = Join(geteuid());
  Report(other, {.usage = {.resident = 100}});
  EXPECT_EQ(Charged(), Frames(100));
}

TEST_F(UntrustedPager, HasALimitOnItsJobs) {
  TRUCE_SKIP_UNLESS(backend_.CanStartJob(kStranger).ok(), "needs userfaultfd with fork events");
  std::vector<Fd> jobs;
  while (jobs.size() < UserBackend::kMostJobsAUser) jobs.push_back(Join(kStranger));
  EXPECT_FALSE(backend_.CanStartJob(kStranger).ok());
  EXPECT_OK(backend_.CanStartJob(kStranger + 1));
}

// A good report with some bytes changed, cut short or made longer.
std::vector<std::byte> MangledReport(std::mt19937& random) {
  const JobReport good = {.usage = {.resident = 1000, .oldest_access = 5},
                          .processes = std::vector<ProcessUsage>(random() % 4, {.pid = 1})};
  std::vector<std::byte> packet = good.Encode();
  if (random() % 8 == 0) packet.resize(1 + random() % (2 * packet.size()));
  for (unsigned changes = random() % 4; changes > 0; --changes) {
    packet[random() % packet.size()] = static_cast<std::byte>(random() % 2 == 0 ? random() : 0xff);
  }
  return packet;
}

TEST_F(UntrustedPager, FuzzedReportsLeaveTheLedgerWhole) {
  std::mt19937 random(1);
  int accepted = 0;
  for (int round = 0; round < 3000; ++round) {
    auto [ours, daemons] = Connection();
    JobLink link(broker_, clock_, std::move(daemons), geteuid(), random() % 2 == 0);
    link.Reclaim(Frames(8), kNever);
    for (bool open = true; open; accepted += open ? 1 : 0) {
      const std::array fds = {ours.get(), ours.get()};
      ASSERT_TRUE(
          SendPacket(ours.get(), MangledReport(random), std::span(fds).first(random() % 3)));
      open = link.Receive();
      ASSERT_EQ(Charged(), link.Stats().resident);
      ASSERT_LE(link.ReclaimInfo().oldest_access.value_or(Instant()), clock_.Now());
    }
  }
  EXPECT_GT(accepted, 1000);
  EXPECT_EQ(Charged() + broker_.Snapshot().account(PoolKind::kVm).laundry, Frames(0));
}

TEST(LoadControl, HoldsBackTheLeastPreferredThrasherAndGivesItTurns) {
  FakeClock clock;
  JobLoad editor = {.penalty = 20min, .recent_page_ins = kThrashing};
  JobLoad batch = {.penalty = 0s, .recent_page_ins = kThrashing};
  JobLoad quiet = {.penalty = 0s};
  const std::array jobs = {&quiet, &editor, &batch};
  ControlLoad(jobs, false, clock.Now());
  EXPECT_FALSE(batch.held_back);

  int periods_run = 0;
  for (int period = 0; period < 80; ++period, clock.Advance(kLoadPeriod)) {
    ControlLoad(jobs, true, clock.Now());
    ASSERT_FALSE(editor.held_back || quiet.held_back);
    periods_run += batch.held_back ? 0 : 1;
  }
  EXPECT_EQ(periods_run, 80 * kShortestRun / (kShortestRun + kLongestHold));
}

}  // namespace
}  // namespace truce::test
