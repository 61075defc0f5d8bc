// Aging and page-out of the kernel back end, over a model of a process and a fake clock.

#include "vmarb/kernel/process_pages.h"

#include <random>

#include "tests/support/support.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

// One mapping of 64 MiB, in units of 64 pages.
class ModelProcess final : public PageAccess {
 public:
  static constexpr int kUnits = 256;
  static constexpr Frames kUnit{64};
  static constexpr uint64_t kUnitSize = 64 * kFrameSize;
  static constexpr uint64_t kStart = uint64_t{1} << 32;

  void Touch(int first, int end) {
    cpu_time_ += 1ms;
    for (int unit = first; unit < end; ++unit) {
      faults += units_[unit].resident ? 0 : 1;
      slow_touches += units_[unit].referenced ? 0 : 1;
      units_[unit] = {};
    }
  }
  int Resident(int first, int end) const {
    return static_cast<int>(std::count_if(&units_[first], &units_[end - 1] + 1,
                                          [](const Unit& unit) { return unit.resident; }));
  }

  std::optional<Duration> CpuTime() override {
    Spin();
    return cpu_time_;
  }
  std::optional<Duration> CpuTimeAfterTick() override { return CpuTime(); }
  std::vector<SwappableMapping> Mappings() override {
    ++readings;
    Spin();
    SwappableMapping mapping = {{kStart, kStart + kUnits * kUnitSize}};
    for (const Unit& unit : units_) {
      if (unit.resident) mapping.resident += kUnit;
      if (unit.resident && unit.referenced) mapping.referenced += kUnit;
    }
    return mapping.resident > Frames(0) ? std::vector{mapping} : std::vector<SwappableMapping>();
  }
  std::optional<Frames> PrivatePages(AddressRange range) override {
    return kUnit * std::ranges::count(In(range), true, &Unit::resident);
  }
  void ClearReferences(std::span<const AddressRange> ranges) override {
    for (const AddressRange range : ranges) {
      for (Unit& unit : In(range)) unit.referenced = false;
    }
  }
  Frames PageOut(AddressRange range) override {
    const Frames given = *PrivatePages(range);
    for (Unit& unit : In(range)) unit.resident = false;
    return given;
  }

  // The units that it touches without a pause, faster than anyone can look.
  std::pair<int, int> hot = {0, 0};
  int faults = 0;
  int slow_touches = 0;
  int readings = 0;

 private:
  struct Unit {
    bool resident = true;
    bool referenced = true;
  };

  void Spin() {
    if (hot.first < hot.second) Touch(hot.first, hot.second);
  }
  std::span<Unit> In(AddressRange range) {
    return std::span(units_).subspan((range.begin - kStart) / kUnitSize, range.size() / kUnitSize);
  }

  std::array<Unit, kUnits> units_;
  Duration cpu_time_{};
};

class KernelAging : public testing::Test {
 protected:
  static constexpr Duration kPenalty = 3s;
  static constexpr Duration kStep = 100ms;

  // Memory is short for `time`, and files ask for all that is idle past the penalty.
  void Press(
      Duration time, const std::function<void()>& each_step = [] {}) {
    for (; time > 0s; time -= kStep) {
      clock_.Advance(kStep);
      each_step();
      pages_.Sample();
      pages_.Age(kPenalty);
      const Instant used_before = clock_.Now() - kPenalty;
      if (pages_.OldestAccess().value_or(kNever) <= used_before) {
        pages_.PageOut(ToFrames(MiB(8)), used_before);
      }
    }
  }

  FakeClock clock_;
  ModelProcess process_;
  ProcessPages pages_{process_, clock_};
};

TEST_F(KernelAging, ASleepingProcessLendsEverythingAfterThePenaltyAndIsNeverProbed) {
  Press(kPenalty - kStep);
  EXPECT_EQ(process_.Resident(0, 256), 256);
  EXPECT_EQ(process_.readings, 0);
  Press(2s);
  EXPECT_EQ(process_.Resident(0, 256), 0);
  EXPECT_EQ(pages_.OldestAccess(), std::nullopt);
}

TEST_F(KernelAging, AHalfIdleProcessLendsItsIdleHalf) {
  Press(15s, [&] { process_.Touch(0, 128); });
  EXPECT_EQ(process_.Resident(128, 256), 0);
  EXPECT_EQ(process_.faults, 0);
}

TEST_F(KernelAging, PagesInConstantUseStayThoughNoProbeSeesThemFall) {
  process_.hot = {0, 128};
  Press(60s);
  EXPECT_EQ(process_.Resident(128, 256), 0);
  EXPECT_EQ(process_.faults, 0);
}

TEST_F(KernelAging, IdlePagesThatComeIntoConstantUseAreNotTaken) {
  process_.hot = {0, 64};
  for (int step = 0; step < 200; ++step, clock_.Advance(kStep)) {
    pages_.Sample();
    pages_.Age(kPenalty);
  }
  ASSERT_LT(pages_.OldestAccess(), clock_.Now() - kPenalty);
  process_.hot = {0, 192};
  Press(30s);
  EXPECT_EQ(process_.faults, 0);
}

TEST_F(KernelAging, AnInactiveRunThatWasUsedGetsASecondChance) {
  for (int step = 0; step < 200; ++step, clock_.Advance(kStep)) {
    process_.Touch(0, 16);
    pages_.Sample();
    pages_.Age(kPenalty);
  }
  process_.Touch(128, 256);
  Press(2s);
  EXPECT_EQ(process_.Resident(16, 128), 0);
  EXPECT_EQ(process_.Resident(128, 256), 128);
}

TEST_F(KernelAging, NoTouchOfABusyHeapFindsMoreThanAnEighthOfItCleared) {
  int step = 0;
  Press(120s, [&] {
    if (++step % 20 != 0) return;
    process_.Touch(0, 256);
    EXPECT_LE(std::exchange(process_.slow_touches, 0), 256 / 8);
  });
  EXPECT_EQ(process_.faults, 0);
}

TEST_F(KernelAging, NoPageThatWasUsedWithinThePenaltyIsEverTaken) {
  std::mt19937 random(1);
  std::array<Instant, ModelProcess::kUnits> used;
  used.fill(clock_.Now());
  int taken = 0;
  Press(300s, [&] {
    for (int unit = 0; unit < ModelProcess::kUnits; ++unit) {
      if (process_.Resident(unit, unit + 1) == 1) continue;
      ++taken;
      ASSERT_GE(clock_.Now() - used[unit], kPenalty);
    }
    if (random() % 4 != 0) return;
    const int first = static_cast<int>(random() % 240);
    process_.Touch(first, first + 16);
    std::fill_n(&used[first], 16, clock_.Now());
  });
  EXPECT_GT(taken, 0);
}

TEST_F(KernelAging, AProcessOverAFixedBudgetGivesEvenWhatItUses) {
  process_.Touch(0, 256);
  EXPECT_GE(pages_.PageOut(ToFrames(MiB(8)), kNever), ToFrames(MiB(8)));
}

}  // namespace
}  // namespace truce::test
