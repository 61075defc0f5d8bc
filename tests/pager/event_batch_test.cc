#include "vmarb/user/pager/events/event_batch.h"

#include <gtest/gtest.h>

#include <array>
#include <random>
#include <string>

namespace truce {
namespace {

using EventKind = MemoryEvent::Kind;

// Memory is a string with a character for each page: its content, a dot if it is not evicted, or a
// question mark if it is lost.
struct Letter {
  char value = '?';

  static Letter Lost(uint64_t /*pages*/) { return {}; }
  Letter Sub(uint64_t /*first*/, uint64_t /*pages*/) const { return *this; }
};
using Batch = EventBatch<Letter>;

Range PageAt(uint64_t number) { return Range::OfPages(number * kPageSize, 1); }
MemoryEvent Unmap(uint64_t page) { return {EventKind::kUnmap, PageAt(page)}; }
MemoryEvent Discard(uint64_t page) { return {EventKind::kRemove, PageAt(page)}; }
MemoryEvent Move(uint64_t from, uint64_t to) {
  return {EventKind::kRemap, PageAt(from), to * kPageSize};
}
MemoryEvent ForkEvent() { return {EventKind::kFork}; }

struct Memories {
  std::string parent;
  std::vector<std::string> children;
  bool bypassed_libc = false;
};

Memories Apply(const std::string& before, const Batch& batch, Range announced = {}) {
  Batch::Index index;
  for (size_t page = 0; page < before.size(); ++page) {
    if (before[page] != '.') index.Insert(PageAt(page), {before[page]});
  }
  const auto text = [&](const Batch::Index& pages) {
    std::string memory(before.size(), '.');
    pages.ForEach(
        [&](const auto& entry) { memory[entry.range.begin / kPageSize] = entry.value.value; });
    return memory;
  };
  const Batch::Result result = batch.ApplyTo(index, announced);
  Memories after = {.parent = text(index), .bypassed_libc = result.bypassed_libc};
  for (const Batch::Index& child : result.children) after.children.push_back(text(child));
  return after;
}

Batch BatchOf(const std::vector<MemoryEvent>& events, bool one_thread) {
  Batch batch;
  for (const MemoryEvent& event : events) batch.Add(event, one_thread);
  return batch;
}

TEST(EventBatch, OneThreadsCallsApplyInTheirOrder) {
  const Memories after =
      Apply("a.bc",
            BatchOf({Move(0, 1), Unmap(0), Discard(2), ForkEvent(), Move(1, 0), Unmap(1), Unmap(3)},
                    true));
  EXPECT_EQ(after.parent, "a...");
  EXPECT_EQ(after.children, std::vector<std::string>{".a.c"});
  EXPECT_FALSE(after.bypassed_libc);
}

TEST(EventBatch, AThreadThatStartsAfterAForkDoesNotAffectTheChild) {
  Batch batch = BatchOf({ForkEvent()}, true);
  batch.Add(Discard(0), false);
  const Memories after = Apply("ab", batch);
  EXPECT_EQ(after.parent, ".b");
  EXPECT_EQ(after.children, std::vector<std::string>{"ab"});
  EXPECT_FALSE(after.bypassed_libc);
}

TEST(EventBatch, AnAnnouncedMoveHasOneResultInEveryOrderOfReports) {
  // One thread vacates page 1, a second moves page 0 there, and a third is given page 0.
  const std::array events = {Unmap(1), Move(0, 1), Unmap(0), Discard(0), Discard(2)};
  std::array order = {0, 1, 2, 3, 4};
  do {
    Batch batch;
    for (const int index : order) batch.Add(events[index], false);
    const Memories after = Apply("abcd", batch, PageAt(0));
    ASSERT_EQ(after.parent, ".a.d");
    ASSERT_FALSE(after.bypassed_libc);
  } while (std::ranges::next_permutation(order).found);
}

TEST(EventBatch, AMoveWithoutLibcKeepsItsPagesIfNothingElseTouchesThem) {
  const Memories after = Apply("abc", BatchOf({Unmap(1), Move(0, 1), Discard(2), Unmap(0)}, false));
  EXPECT_EQ(after.parent, ".a.");
  EXPECT_TRUE(after.bypassed_libc);
}

TEST(EventBatch, AForkWithoutLibcLosesOnlyThePagesThatOtherCallsTouch) {
  MemoryEvent fork = ForkEvent();
  fork.not_inherited = {PageAt(2)};
  const Memories after = Apply("abc", BatchOf({Discard(0), fork}, false));
  EXPECT_EQ(after.parent, ".bc");
  EXPECT_EQ(after.children, std::vector<std::string>{"?b."});
  EXPECT_TRUE(after.bypassed_libc);
}

// Threads that bypass libc, each of which reports its call after any delay.
class RacingThreads {
 public:
  static constexpr size_t kPages = 5;

  explicit RacingThreads(unsigned seed) : random_(seed) {
    for (size_t page = 0; page < kPages; ++page) {
      mapped_[page] = random_() % 3 != 0;
      truth.parent += mapped_[page] ? static_cast<char>('a' + page) : '.';
    }
    before = truth.parent;
    for (int step = 0; step < 10; ++step) {
      Thread& thread = threads_[random_() % threads_.size()];
      thread.unreported.empty() ? Call(thread) : Report(thread);
    }
    for (Thread& thread : threads_) {
      while (!thread.unreported.empty()) Report(thread);
    }
  }

  std::string before;
  Memories truth;
  Batch batch;

 private:
  struct Thread {
    std::vector<MemoryEvent> unreported;
    size_t target = kPages;  // Nobody else knows of it until the call returns.
  };

  void Call(Thread& thread) {
    const size_t page = random_() % kPages;
    const size_t target = random_() % kPages;
    if (!mapped_[page] || std::ranges::count(threads_, page, &Thread::target) > 0) return;
    if (truth.children.empty() && random_() % 4 == 0) {
      truth.children.push_back(truth.parent);
      thread.unreported = {ForkEvent()};
      return;
    }
    const char content = std::exchange(truth.parent[page], '.');
    thread.unreported = {Unmap(page)};
    if (!mapped_[target]) {
      mapped_[target] = true;
      truth.parent[target] = content;
      thread.unreported.push_back(Move(page, target));
      thread.target = target;
    }
    mapped_[page] = false;
  }

  void Report(Thread& thread) {
    batch.Add(thread.unreported.back(), false);
    thread.unreported.pop_back();
    if (thread.unreported.empty()) thread.target = kPages;
  }

  std::minstd_rand random_;
  std::array<bool, kPages> mapped_{};
  std::array<Thread, 3> threads_;
};

TEST(EventBatch, RacingCallsWithoutLibcLeaveEachPageRightOrLostButNeverWrong) {
  const auto right_or_lost = [](const std::string& found, const std::string& truth) {
    return std::ranges::equal(found, truth, [](char a, char b) { return a == b || a == '?'; });
  };
  int exact = 0;
  for (unsigned seed = 1; seed <= 20'000; ++seed) {
    const RacingThreads race(seed);
    const Memories after = Apply(race.before, race.batch);
    ASSERT_PRED2(right_or_lost, after.parent, race.truth.parent) << "seed " << seed;
    ASSERT_EQ(after.children.size(), race.truth.children.size());
    if (!after.children.empty()) {
      ASSERT_PRED2(right_or_lost, after.children[0], race.truth.children[0]) << "seed " << seed;
    }
    exact += after.parent == race.truth.parent ? 1 : 0;
  }
  EXPECT_GT(exact, 10'000);
}

}  // namespace
}  // namespace truce
