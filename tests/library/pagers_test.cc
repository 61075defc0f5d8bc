// External pagers, good and bad.

#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include <future>
#include <random>
#include <thread>

#include "tests/library/in_job.h"
#include "tools/bench/interactive.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

using Pagers = InJob;

// False where a touch would raise a signal.
bool Readable(const std::byte* address) {
  std::array<int, 2> ends{};
  EXPECT_EQ(pipe(ends.data()), 0);
  const Fd in(ends[0]);
  const Fd out(ends[1]);
  return write(out.get(), address, 1) == 1;
}

TEST_F(Pagers, ProvideDataOrZerosOrAnErrorThatLastsUntilAFlush) {
  Within({}, [] {
    FilePager pager(3 * kLargePage + 16);
    std::atomic<bool> broken = true;
    pager.on_read = [&](size_t offset) {
      if (offset == kLargePage) return TRUCE_DATA_UNAVAILABLE;
      return offset == 2 * kLargePage && broken ? TRUCE_DATA_ERROR : TRUCE_DATA_PROVIDED;
    };
    const Object object(pager.Options(kLargePage));
    std::byte* data = object.data();
    EXPECT_TRUE(HasStamp(data, 0, kLargePage, 0));
    EXPECT_TRUE(HasStamp(data + 3 * kLargePage, 3 * kLargePage, 16, 0));
    EXPECT_EQ(std::count(data + kLargePage, data + 2 * kLargePage, std::byte(0)), kLargePage);
    EXPECT_FALSE(Readable(data + 2 * kLargePage + 5000));
    broken = false;
    EXPECT_FALSE(Readable(data + 2 * kLargePage));
    object.Flush(2 * kLargePage, 1);
    EXPECT_TRUE(HasStamp(data + 2 * kLargePage, 2 * kLargePage, kLargePage, 0));
    EXPECT_EQ(pager.reads, 5);
  });
}

TEST_F(Pagers, GetBackOnlyDirtyPagesAndAfterAFlushAreAskedAgain) {
  Within({}, [] {
    FilePager pager(4 * kMiB);
    Object object(pager.Options(kLargePage));
    EXPECT_TRUE(HasStamp(object.data(), 0, 4 * kMiB, 0));
    for (uint64_t version = 1; version <= 2; ++version) {
      Stamp(object.data() + kMiB + 8, kMiB + 8, 8, version);
      object.WriteBack(0, object.size());
      EXPECT_EQ(pager.writes, version);
      EXPECT_TRUE(pager.Has(kMiB + 8, 8, version));
    }
    EXPECT_EQ(MappedBytes(object, 0, 4 * kMiB), 4 * kMiB);

    pager.Put(0, kMiB, 3);
    EXPECT_TRUE(HasStamp(object.data(), 0, kMiB, 0));
    object.Flush(0, kMiB);
    EXPECT_TRUE(HasStamp(object.data(), 0, kMiB, 3));
    Stamp(object.data(), 0, 8, 4);
    object.Close();
    EXPECT_TRUE(pager.Has(0, 8, 4));
    EXPECT_EQ(pager.writes, 3);
  });
}

// Linux changes a page's entry when it ages or migrates it, and a move that meets with such a
// change can report fewer pages than it moved.
TEST_F(Pagers, LoseNoPageThatLinuxAgesWhileItIsTaken) {
  Within({}, [] {
    FilePager pager(kLargePage);
    const Object object(pager.Options(kLargePage));
    const std::jthread ager([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        std::ignore = static_cast<char>(*object.data<volatile char>());
        madvise(object.data(), kSmallPage, MADV_COLD);
      }
    });
    for (uint64_t version = 1; version <= 5000; ++version) {
      Stamp(object.data(), 0, kLargePage, version);
      object.WriteBack(0, kLargePage);
      ASSERT_TRUE(pager.Has(0, kLargePage, version));
    }
  });
}

TEST_F(Pagers, ALockedPageKeepsAThreadWaitingUntilItIsUnlocked) {
  Within({}, [] {
    for (const unsigned flags : {0U, unsigned{TRUCE_READ_ONLY}}) {
      FilePager pager(kMiB);
      std::atomic<size_t> asked = 0;
      pager.on_unlock_request = [&](truce_object* object, size_t offset) {
        EXPECT_EQ(truce_flush(object, 0, 1), EDEADLK);
        asked = offset;
      };
      const Object object(pager.Options(kLargePage, flags));
      EXPECT_TRUE(HasStamp(object.data(), 0, kMiB, 0));
      object.Lock(kLargePage, 1);
      auto reader = std::async(std::launch::async, HasStamp, object.data(), 0, kMiB, 0);
      EXPECT_TRUE(Eventually([&] { return asked == kLargePage; }));
      EXPECT_EQ(reader.wait_for(50ms), std::future_status::timeout);
      object.Unlock(kLargePage, 1);
      EXPECT_TRUE(reader.get());
    }
  });
}

TEST_F(Pagers, PagesStayCachedWhileUnmappedOnlyIfAsked) {
  Within({}, [] {
    for (const unsigned flags : {0U, unsigned{TRUCE_KEEP_CACHED}}) {
      FilePager pager(2 * kMiB);
      const Object object(pager.Options(kLargePage, flags));
      Stamp(object.data(), 0, 2 * kMiB, 1);
      object.Unmap();
      EXPECT_FALSE(Readable(object.data()));
      // This has the pager look at the mappings while the object is not writable.
      const Object other(ObjectOptions{kMiB});
      object.Map();
      EXPECT_TRUE(HasStamp(object.data(), 0, 2 * kMiB, 1));
      EXPECT_EQ(pager.reads, flags == 0 ? 64 : 32);
      Stamp(object.data(), 0, 8, 2);
      object.WriteBack(0, 8);
      EXPECT_TRUE(pager.Has(0, 8, 2));
    }
  });
}

TEST_F(Pagers, AReadOnlyObjectRefusesWritesAndIsStillEvicted) {
  Within({"--limit", "12M"}, [] {
    const FilePager pager(24 * kMiB);
    const Object object(pager.Options(kLargePage, TRUCE_READ_ONLY));
    for (int pass = 0; pass < 2; ++pass) EXPECT_TRUE(HasStamp(object.data(), 0, object.size(), 0));
    EXPECT_TRUE(Eventually([&] { return MappedBytes(object, 0, object.size()) < 12 * kMiB; }));
    const Fd zero(open("/dev/zero", O_RDONLY));
    EXPECT_EQ(read(zero.get(), object.data(), 1), -1);
  });
}

TEST_F(Pagers, ARefusedPageIsKeptAndReported) {
  Within({"--limit", "12M"}, [] {
    FilePager pager(20 * kMiB);
    std::atomic<int> error = ENOSPC;
    pager.on_write = [&](size_t) { return error.load(); };
    Object object(pager.Options(kLargePage));
    Stamp(object.data(), 0, object.size(), 1);
    EXPECT_EQ(truce_write_back(object.get(), 0, object.size()), ENOSPC);
    EXPECT_EQ(ErrorOf([&] { object.Close(); }), ENOSPC);
    EXPECT_TRUE(HasStamp(object.data(), 0, object.size(), 1));
    error = 0;
    object.Close();
    EXPECT_TRUE(pager.Has(0, 20 * kMiB, 1));
  });
}

TEST_F(Pagers, OneThatNeverAnswersHoldsNoMemoryAndStallsNobody) {
  constexpr size_t kSize = 24 * kMiB;
  if (inside()) {
    FilePager pager(kSize);
    std::atomic<bool> stuck = true;
    pager.on_write = [&](size_t) {
      stuck.wait(true);
      return 0;
    };
    Object object(pager.Options(kLargePage));
    Stamp(object.data(), 0, kSize, 1);
    dprintf(STDOUT_FILENO, "ready\n");
    std::getchar();
    EXPECT_GT(object.Stats().double_paged, kSize / kLargePage / 2);
    EXPECT_EQ(pager.writes, 0);
    EXPECT_TRUE(HasStamp(object.data(), 0, kSize, 1));
    stuck = false;
    stuck.notify_all();
    object.Close();
    EXPECT_TRUE(pager.Has(0, kSize, 1));
    return;
  }
  Mount({"--memory", "64M"});
  Subprocess owner(Again({}));
  ASSERT_EQ(owner.ReadLine(kPatience), "ready");
  ASSERT_OK(mount().client().Set({"memory=24M"}));
  auto other = InteractiveProgram::Start(Run({}, {BuiltProgram("truce-interactive")}), MiB(12));
  ASSERT_OK(other);
  EXPECT_TRUE(Eventually([&] {
    return other->Touch().ok() && ProcessMemory(owner.pid(), "RssAnon") < MiB(8) &&
           mount().Stat("/vm/resident_bytes") < MiB(24).count();
  }));
  EXPECT_OK(other->Finish());
  EXPECT_OK(owner.Finish(kPatience));
}

TEST_F(Pagers, WithADeadOneCachedPagesSurviveInSwapAndOthersAreErrors) {
  Within({"--limit", "16M"}, [] {
    const FilePager pager(8 * kMiB);
    const Object object(pager.Options(kLargePage));
    EXPECT_TRUE(HasStamp(object.data(), 0, 2 * kMiB, 0));
    Stamp(object.data() + 2 * kMiB, 2 * kMiB, 2 * kMiB, 1);
    for (int fd = 3; fd < 64; ++fd) shutdown(fd, SHUT_RDWR);
    EXPECT_FALSE(Readable(object.data() + 4 * kMiB));
    EXPECT_EQ(truce_write_back(object.get(), 0, 1), EPIPE);

    std::vector<std::byte> ballast(24 * kMiB);
    EXPECT_TRUE(Eventually([&] {
      Stamp(ballast.data(), 0, ballast.size(), 1);
      return MappedBytes(object, 0, 4 * kMiB) == 0;
    }));
    EXPECT_TRUE(HasStamp(object.data(), 0, 2 * kMiB, 0));
    EXPECT_TRUE(HasStamp(object.data() + 2 * kMiB, 2 * kMiB, 2 * kMiB, 1));
  });
}

class PagerModel : public InJob, public testing::WithParamInterface<size_t> {};

// Each thread owns every third 4 KiB, so that they meet within the object's pages.
void WorkOnEveryThird(const Object& object, const FilePager& pager, size_t first, int steps) {
  std::mt19937 random(first + NumberFromEnvironment("TRUCE_OBJECT_SEED", 1) * 3);
  std::vector<uint64_t> versions(object.size() / kSmallPage / 3);
  const auto offset_of = [&](size_t slot) { return (slot * 3 + first) * kSmallPage; };
  for (int step = 1; step <= steps; ++step) {
    const size_t slot = random() % (random() % 2 == 0 ? versions.size() : 64);
    const size_t at = offset_of(slot);
    const size_t span = std::min<size_t>(random() % kMiB + 1, object.size() - at);
    ASSERT_TRUE(HasStamp(object.data() + at, at, kSmallPage, versions[slot])) << step;
    if (random() % 2 == 0) Stamp(object.data() + at, at, kSmallPage, versions[slot] = step);
    const unsigned action = random() % 100;
    if (action == 0) object.WriteBack(at, span);
    if (action == 1) object.Flush(at, span);
    if (action <= 1) {
      ASSERT_TRUE(pager.Has(at, kSmallPage, versions[slot])) << step;
    }
    if (action == 2) object.Deactivate(at, span);
    if (action == 3) object.WillNeed(at, span);
    if (action == 4) truce_pin(object.get(), at, span / 8);
    if (action == 5) object.Unpin(0, object.size());
    if (action == 6) object.Lock(at, span);
    if (action == 6) object.Unlock(at, span);
  }
  object.WriteBack(0, object.size());
  for (size_t slot = 0; slot < versions.size(); ++slot) {
    ASSERT_TRUE(pager.Has(offset_of(slot), kSmallPage, versions[slot])) << slot;
  }
}

// TRUCE_OBJECT_STEPS and TRUCE_OBJECT_SEED for a longer run.
TEST_P(PagerModel, RandomCallsOnSeveralThreadsBesideAPagerThatIsOftenLate) {
  Within({"--limit", "12M"}, [] {
    FilePager pager(24 * kMiB);
    pager.on_write = [&](size_t) { return pager.writes % 1000 == 999 ? usleep(70'000) : 0; };
    const PolicyCopy policy("wsclock");
    ObjectOptions options = pager.Options(GetParam());
    options.policy = policy.get();
    const Object object(options);
    const int steps = NumberFromEnvironment("TRUCE_OBJECT_STEPS", 1500);
    {
      std::vector<std::jthread> threads;
      for (size_t first = 0; first < 3; ++first) {
        threads.emplace_back([&, first] { WorkOnEveryThird(object, pager, first, steps); });
      }
    }
    EXPECT_GT(object.Stats().evictions, 0);
  });
}

INSTANTIATE_TEST_SUITE_P(PageSizes, PagerModel, testing::Values(kSmallPage, kLargePage),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace truce::test
