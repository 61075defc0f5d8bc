// What stays in memory, and what it is charged.

#include <list>
#include <random>

#include "tests/cache/rig.h"

namespace truce::test {
namespace {

using std::chrono_literals::operator""s;

constexpr Bytes kBudget = MiB(32);

// Reads random pages, and returns how many of them came from the store.
int64_t ReadAtRandom(Rig& rig, RigFile& file, int reads, uint64_t seed) {
  std::mt19937_64 random(seed);
  const int64_t pages = PageAt(file.cached.state().size);
  const int64_t before = file.stored.loaded_bytes;
  for (int i = 0; i < reads; ++i) {
    const int64_t offset = static_cast<int64_t>(random() % pages) * kFrameSize;
    EXPECT_TRUE(file.Read({offset, offset + kFrameSize}).ok());
    rig.clock.Advance(std::chrono::microseconds(10));
  }
  return (file.stored.loaded_bytes - before) / kFrameSize;
}

// Fills the cache with blocks that were used twice, and never will be again.
std::list<RigFile> FillWithStaleBlocks(Rig& rig, Bytes size) {
  std::list<RigFile> files;
  for (Bytes filled; filled < size; filled += MiB(2)) {
    RigFile& file = files.emplace_back(rig, MiB(2));
    file.Scan();
    file.Scan();
  }
  return files;
}

TEST(Replacement, ACleanBlockLivesInOnePlaceSoMostOfTheBudgetStaysHot) {
  Rig rig(kBudget);
  const Bytes size = kBudget * 7 / 10;
  RigFile file(rig, size);
  EXPECT_EQ(file.Scan(), size);
  EXPECT_EQ(file.Scan(), Bytes(0));
  EXPECT_EQ(ReadAtRandom(rig, file, 5000, 1), 0);
  EXPECT_LT(rig.cache.stats().resident, size * 103 / 100);
  EXPECT_LT(rig.cache.stats().buffers, size / 50);
}

TEST(Replacement, WrittenDataLivesInOnePlaceOnceItIsSaved) {
  Rig rig(kBudget);
  RigFile file(rig, "");
  const std::string data(MiB(1).count(), 'w');
  for (int i = 0; i < 16; ++i) ASSERT_EQ(file.Write(MiB(i).count(), data), kOk);
  ASSERT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_EQ(file.Scan(), Bytes(0));
  EXPECT_LT(rig.cache.stats().resident, MiB(16) * 103 / 100);
}

TEST(Replacement, OneScanDoesNotFlushTheHotSet) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 2);
  hot.Scan();
  hot.Scan();
  for (int i = 0; i < 5; ++i) RigFile(rig, kBudget).Scan();
  RigFile large(rig, kBudget * 5);
  large.Scan();
  EXPECT_LE(hot.Scan(), kBudget / 2 / 10);
}

TEST(Replacement, AScanOfSmallFilesDoesNotFlushTheHotSet) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 2);
  hot.Scan();
  hot.Scan();
  std::list<RigFile> tree;
  for (Bytes read; read < kBudget * 4; read += KiB(96)) tree.emplace_back(rig, KiB(96)).Scan();
  EXPECT_LE(hot.Scan(), kBudget / 2 / 10);
}

TEST(Replacement, AScanThatTheKernelReadsFarAheadOfDoesNotFlushTheHotSet) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 2);
  hot.Scan();
  hot.Scan();
  RigFile large(rig, kBudget * 3);
  const int64_t step = KiB(128).count();
  const int64_t ahead = MiB(4).count();
  for (int64_t at = 0; at < large.cached.state().size + ahead; at += step) {
    ASSERT_TRUE(large.Read({at, at + step}).ok());
    if (at >= ahead) {
      ASSERT_TRUE(large.Read({at - ahead, at - ahead + step}).ok());
    }
  }
  EXPECT_LE(hot.Scan(), kBudget / 2 / 10);
}

TEST(Replacement, AScanInInterleavedPiecesDoesNotFlushTheHotSet) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 2);
  ReadAtRandom(rig, hot, 20'000, 1);
  hot.Scan();
  RigFile large(rig, kBudget * 3);
  const int64_t step = KiB(64).count();
  for (int64_t at = 0; at < MiB(12).count(); at += step) {
    for (int64_t part = 0; part < large.cached.state().size; part += MiB(12).count()) {
      ASSERT_TRUE(large.Read({part + at, part + at + step}).ok());
    }
  }
  EXPECT_LE(hot.Scan(), kBudget / 2 / 10);
}

TEST(Replacement, ThreadsThatShareADescriptorAndFallBehindTheKernelDoNotFlushTheHotSet) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 2);
  hot.Scan();
  hot.Scan();
  RigFile large(rig, kBudget * 3);
  // In each turn a thread reads what the kernel read ahead in its last, and then gets 2 MiB more.
  const int64_t step = KiB(128).count();
  const int64_t turn = MiB(2).count();
  for (int64_t start = 0; start < MiB(12).count(); start += turn) {
    for (int64_t part = 0; part < large.cached.state().size; part += MiB(12).count()) {
      for (int64_t at = std::max<int64_t>(start - turn / 2, 0); at < start + turn; at += step) {
        ASSERT_TRUE(large.Read({part + at, part + at + step}).ok());
      }
    }
  }
  EXPECT_LE(hot.Scan(), kBudget / 2 / 10);
}

TEST(Replacement, PagesThatTheKernelHasDroppedDoNotStayCharged) {
  Rig rig(kBudget * 2);
  std::list<RigFile> backup;
  for (int i = 0; i < 12; ++i) {
    RigFile& file = backup.emplace_back(rig, MiB(3));
    for (int64_t at = 0; at < MiB(3).count(); at += kBlockSize) {
      ASSERT_TRUE(file.Read({at, at + kBlockSize}).ok());
      file.DropKernelCopy();
    }
    file.Reopen();
  }
  EXPECT_LE(rig.cache.stats().resident, MiB(4));
}

TEST(Replacement, AFallingBudgetTakesTheDirtyLimitAndTheSparePagesWithIt) {
  Rig rig(MiB(512));
  RigFile file(rig, MiB(48));
  file.Scan();
  for (int64_t at = MiB(47).count(); at > 0; at -= MiB(2).count()) {
    ASSERT_EQ(file.Write(at, std::string(MiB(1).count(), 'w')), kOk);
  }
  ASSERT_GT(rig.cache.dirty(), MiB(16));
  rig.broker.Configure({ToFrames(MiB(16))});
  EXPECT_TRUE(Eventually(
      [&] {
        const PagePool& pages = rig.cache.services().pages;
        return ToBytes(rig.kernel->size() + pages.in_use() + pages.spare()) <= MiB(18);
      },
      kWriteBackDelay * 3 / 4));
}

TEST(Replacement, PagesThatOnlyTheKernelSeesUsedSurviveAmongRandomMisses) {
  Rig rig(kBudget);
  RigFile hot(rig, kBudget / 4);
  RigFile cold(rig, kBudget * 4);
  ReadAtRandom(rig, hot, 20'000, 1);
  Bytes reloaded;
  for (int round = 0; round < 40; ++round) {
    ReadAtRandom(rig, cold, 1000, round);
    // When memory first runs short, no reference has been cleared yet, and pageout must guess.
    const Bytes loaded = hot.Scan();
    if (round >= 20) reloaded += loaded;
  }
  EXPECT_LE(reloaded, MiB(1));
}

TEST(Replacement, AFileThatIsReadAgainAndAgainDisplacesStaleBlocks) {
  Rig rig(kBudget);
  const std::list<RigFile> stale = FillWithStaleBlocks(rig, kBudget);
  RigFile file(rig, kBudget * 7 / 10);
  for (int i = 0; i < 4; ++i) file.Scan();
  EXPECT_EQ(file.Scan(), Bytes(0));
}

TEST(Replacement, OfALoopLargerThanTheCacheAPartStays) {
  Rig rig(kBudget);
  const Bytes size = kBudget * 3 / 2;
  RigFile file(rig, size);
  for (int i = 0; i < 4; ++i) file.Scan();
  EXPECT_LT(file.Scan(), size * 3 / 4);
}

TEST(Replacement, ALoopingJobTakesAProgramsMemoryOnlyAfterThePenalty) {
  Rig rig(kBudget, 10s);
  rig.program.Grow(MiB(20));
  const std::list<RigFile> stale = FillWithStaleBlocks(rig, MiB(12));
  RigFile file(rig, kBudget * 2);
  file.Scan();
  file.Scan();
  EXPECT_EQ(rig.program.resident(), MiB(20));

  rig.clock.Advance(11s);
  file.Scan();
  file.Scan();
  EXPECT_EQ(rig.program.resident(), Bytes(0));
}

TEST(Replacement, TheCacheGivesWayToAProgramEvenIfMostBlocksHaveADirtyPage) {
  Rig rig(kBudget);
  RigFile file(rig, MiB(24));
  file.Scan();
  for (int64_t at = 0; at < MiB(24).count(); at += kBlockSize) ASSERT_EQ(file.Write(at, "y"), kOk);
  rig.program.Grow(MiB(24));
  EXPECT_TRUE(Eventually([&] { return rig.cache.stats().resident < MiB(8); }, kWriteBackDelay / 2));
  EXPECT_EQ(rig.program.resident(), MiB(24));
}

TEST(Replacement, AStuckUnmappingHoldsUpNeitherPageoutNorReads) {
  Rig rig(kBudget);
  RigFile file(rig, MiB(24));
  RigFile other(rig, std::string("text"));
  file.Scan();
  rig.kernel->drop_gate.Close();
  rig.program.Grow(MiB(16));
  ASSERT_TRUE(Eventually([&] { return rig.kernel->drop_gate.waiting() > 0; }));
  EXPECT_TRUE(rig.cache.OldestAccess().has_value());
  EXPECT_EQ(*other.Read({0, 4}), "text");
  EXPECT_GE(rig.cache.stats().resident, ToBytes(rig.kernel->size()));

  rig.kernel->drop_gate.Open();
  EXPECT_TRUE(Eventually([&] { return rig.kernel->size() < ToFrames(MiB(16)); }));
}

TEST(Replacement, AStreamIsReadAheadInLargeLoadsAndRandomReadsAreNot) {
  Rig rig(kBudget * 4);
  RigFile streamed(rig, MiB(32));
  EXPECT_EQ(streamed.Scan(), MiB(32));
  EXPECT_LT(streamed.stored.loads, 48);

  // Also when the kernel has dropped what we think it has.
  streamed.DropKernelCopy();
  streamed.stored.loads = 0;
  streamed.Scan();
  EXPECT_LT(streamed.stored.loads, 160);

  RigFile sampled(rig, MiB(32));
  EXPECT_LE(ReadAtRandom(rig, sampled, 500, 1), 500 + kBlockPages);
}

TEST(Replacement, APreloadedFileIsChargedThoughItWasUnmappedBeforeItArrived) {
  Rig rig(kBudget);
  RigFile file(rig, KiB(40));
  rig.kernel->fill_gate.Close();
  std::jthread preloader([&] { file.cached.Preload(file.cursor); });
  EXPECT_TRUE(Eventually([&] { return rig.kernel->fill_gate.waiting() == 1; }));
  file.cached.DropKernelPages(kWholeFile);
  rig.kernel->fill_gate.Open();
  preloader.join();
  EXPECT_EQ(rig.kernel->size(), ToFrames(KiB(40)));
  EXPECT_GE(rig.cache.stats().resident, KiB(40));
  EXPECT_EQ(file.Scan(), Bytes(0));
}

}  // namespace
}  // namespace truce::test
