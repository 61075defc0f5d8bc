// Policies of the program's own, good and bad.

#include <map>
#include <set>

#include "tests/library/in_job.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using Policies = InJob;

// Gives up the highest pages, and checks that its events make sense.
class HighestFirst {
 public:
  explicit HighestFirst(unsigned events)
      : callbacks_{this, events,
                   [](void* self, truce_event event, size_t page) {
                     static_cast<HighestFirst*>(self)->Notify(event, page);
                   },
                   [](void* self, size_t* pages, size_t count) {
                     return static_cast<HighestFirst*>(self)->Choose(pages, count);
                   }} {}

  ObjectOptions For(ObjectOptions options) const {
    options.policy = &callbacks_;
    return options;
  }

  std::array<std::atomic<size_t>, TRUCE_PAGE_CLEANED + 1> seen{};
  std::atomic<size_t> chosen = 0;
  std::atomic<size_t> known = 0;
  std::atomic<bool> stuck = false;

 private:
  void Notify(truce_event event, size_t page) {
    stuck.wait(true);
    ++seen[event];
    EXPECT_EQ(pages_.contains(page), event != TRUCE_PAGE_ENTERED) << event;
    if (event == TRUCE_PAGE_ENTERED) pages_.insert(page);
    if (event == TRUCE_PAGE_LEFT) pages_.erase(page);
    known = pages_.size();
  }

  size_t Choose(size_t* pages, size_t count) {
    stuck.wait(true);
    count = std::min(count, pages_.size());
    for (size_t i = 0; i < count; ++i) pages[i] = pages_.extract(--pages_.end()).value();
    chosen += count;
    known = pages_.size();
    return count;
  }

  const truce_policy callbacks_;
  std::set<size_t> pages_;
};

ObjectOptions WithPageSize(size_t size, size_t page_size) {
  ObjectOptions options(size);
  options.page_size = page_size;
  return options;
}

TEST_F(Policies, ChooseThePagesAndHearOnlyWhatTheySubscribeTo) {
  Within({"--limit", "24M"}, [] {
    HighestFirst policy(0);
    const Object object(policy.For(WithPageSize(40 * kMiB, kLargePage)));
    Stamp(object.data(), 0, object.size(), 1);
    ASSERT_TRUE(Eventually([&] { return MappedBytes(object, 0, object.size()) < 24 * kMiB; }));
    // The process's own queues place a few probes, and on a busy machine the policy can be late.
    EXPECT_GE(MappedBytes(object, 0, 8 * kMiB) + object.Stats().overruled * kLargePage, 7 * kMiB);
    EXPECT_TRUE(Eventually([&] { return policy.chosen > 0; }));
    for (int event = TRUCE_PAGE_REFERENCED; event <= TRUCE_PAGE_CLEANED; ++event) {
      EXPECT_EQ(policy.seen[event], 0) << event;
    }
    EXPECT_TRUE(HasStamp(object.data(), 0, object.size(), 1));
  });
}

TEST_F(Policies, CanHearEveryKindOfEvent) {
  Within({"--limit", "16M"}, [] {
    HighestFirst policy(~0U);
    const FilePager pager(24 * kMiB);
    const Object object(policy.For(pager.Options(kLargePage)));
    EXPECT_TRUE(Eventually([&] {
      Stamp(object.data(), 0, object.size(), 1);
      object.WriteBack(0, kMiB);
      object.Flush(kMiB, kMiB);
      return std::ranges::all_of(policy.seen, [](size_t count) { return count > 0; });
    }));
  });
}

TEST_F(Policies, AStuckOneIsOverruledAndLaterCatchesUp) {
  Within({"--limit", "16M"}, [] {
    HighestFirst policy(~0U);
    policy.stuck = true;
    const Object object(policy.For(WithPageSize(24 * kMiB, kSmallPage)));
    // Enough for the events to overflow.
    for (int pass = 0; pass < 6; ++pass) Stamp(object.data(), 0, object.size(), 0);
    EXPECT_TRUE(Eventually([] { return ProcessMemory(getpid(), "RssAnon") < MiB(16); }));
    EXPECT_GT(object.Stats().overruled, 0);
    policy.stuck = false;
    policy.stuck.notify_all();
    EXPECT_TRUE(Eventually(
        [&] { return HasStamp(object.data(), 0, object.size(), 0) && policy.chosen > 4096; }));
  });
}

TEST_F(Policies, AWrongOneIsOverruled) {
  Within({"--limit", "12M"}, [] {
    const truce_policy policy = {.notify = [](void*, truce_event, size_t) {},
                                 .choose =
                                     [](void*, size_t* pages, size_t count) {
                                       std::fill_n(pages, count, SIZE_MAX);
                                       pages[0] = 0;
                                       return count + 1000;
                                     }};
    ObjectOptions options = WithPageSize(24 * kMiB, kLargePage);
    options.policy = &policy;
    const Object object(options);
    Stamp(object.data(), 0, object.size(), 1);
    EXPECT_TRUE(Eventually([] { return ProcessMemory(getpid(), "RssAnon") < MiB(12); }));
    EXPECT_TRUE(HasStamp(object.data(), 0, object.size(), 1));
  });
}

TEST_F(Policies, PagesThatCannotBeTakenDoNotKeepOthersIn) {
  Within({"--limit", "12M"}, [] {
    HighestFirst policy(0);
    const Object object(policy.For(WithPageSize(28 * kMiB, kLargePage)));
    // These have been touched, and have no frame.
    EXPECT_EQ(std::count(object.data() + 24 * kMiB, object.data() + 28 * kMiB, std::byte(0)),
              4 * kMiB);
    Stamp(object.data(), 0, 24 * kMiB, 1);
    EXPECT_TRUE(Eventually([] { return ProcessMemory(getpid(), "RssAnon") < MiB(12); }));
  });
}

}  // namespace
}  // namespace truce::test
