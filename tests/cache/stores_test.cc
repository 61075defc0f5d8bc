// Stores that are slow, stalled or full: what their own writers see, and what other stores do.

#include <future>
#include <list>

#include "tests/cache/rig.h"

namespace truce::test {
namespace {

using std::chrono_literals::operator""s;

class TroubledStore : public testing::Test {
 protected:
  RigFile& AddTroubled(Bytes size) {
    return files_.emplace_back(rig_, troubled_, std::string(size.count(), 'x'));
  }

  // Starts a writer that goes on until it has written `size`, or fails.
  std::future<void> StartWriter(RigFile& file, pid_t writer, Bytes size) {
    file.cursor.opener = writer;
    return std::async(std::launch::async, [&file, size] {
      const std::string data(KiB(128).count(), 'b');
      for (int64_t at = 0; at < size.count() && file.Write(at, data).ok();) at += std::ssize(data);
    });
  }

  // Writes more than the dirty limit, leaves it to the flusher, and reads more than the cache.
  void ExpectHealthyStoreToWork() {
    RigFile written(rig_, "");
    StartWriter(written, 99, MiB(16)).get();
    EXPECT_EQ(Bytes(written.cached.state().size), MiB(16));
    rig_.cache.services().flushers.Hurry();
    EXPECT_TRUE(Eventually([&] { return rig_.mount.store.dirty() == Bytes(0); }));
    RigFile read(rig_, MiB(40));
    EXPECT_TRUE(read.Read(kWholeFile, Route::kDirect).ok());
  }

  Rig rig_{MiB(32)};
  RigMount troubled_{rig_.cache};
  std::list<RigFile> files_;
};

TEST_F(TroubledStore, StalledWriteBacksHoldUpNoOtherStore) {
  std::vector<std::future<void>> writers;
  for (pid_t writer = 1; writer <= 6; ++writer) {
    RigFile& file = AddTroubled(Bytes(0));
    file.stored.save_gate.Close();
    writers.push_back(StartWriter(file, writer, MiB(8)));
  }
  EXPECT_TRUE(Eventually([&] { return troubled_.store.dirty() >= MiB(4); }));
  ExpectHealthyStoreToWork();
  EXPECT_LE(troubled_.store.dirty(), MiB(9));
  for (RigFile& file : files_) file.stored.save_gate.Open();
}

TEST_F(TroubledStore, StalledReadAheadHoldsUpNoOtherStore) {
  const int64_t step = KiB(128).count();
  for (int i = 0; i < 6; ++i) {
    RigFile& file = AddTroubled(MiB(2));
    ASSERT_TRUE(file.Read({0, step}, Route::kDirect).ok());
    rig_.cache.AwaitIdle();
  }
  for (RigFile& file : files_) {
    file.stored.load_gate.Close();
    ASSERT_TRUE(file.Read({step, 2 * step}, Route::kDirect).ok());
  }
  EXPECT_TRUE(Eventually([&] { return files_.front().stored.load_gate.waiting() > 0; }));
  RigFile healthy(rig_, MiB(12));
  for (int64_t at = 0; at < MiB(12).count(); at += step) {
    EXPECT_TRUE(healthy.Read({at, at + step}).ok());
  }
  for (RigFile& file : files_) file.stored.load_gate.Open();
}

TEST_F(TroubledStore, StuckUnmappingsStopNoEvictionOfAnotherStore) {
  AddTroubled(MiB(12)).Scan();
  troubled_.kernel->drop_gate.Close();
  RigFile healthy(rig_, MiB(48));
  for (int64_t at = 0; at < MiB(48).count(); at += kBlockSize) {
    EXPECT_TRUE(healthy.Read({at, at + kBlockSize}).ok());
  }
  EXPECT_TRUE(Eventually([&] { return rig_.cache.stats().resident <= MiB(32); }));
  troubled_.kernel->drop_gate.Open();
}

TEST_F(TroubledStore, AFewStalledPagesDoNotPinTheirWholeBlocks) {
  RigFile& file = AddTroubled(MiB(28));
  file.Scan();
  file.stored.save_gate.Close();
  for (int64_t at = 0; at < MiB(28).count(); at += kBlockSize) ASSERT_EQ(file.Write(at, "y"), kOk);
  rig_.clock.Advance(2s);
  RigFile healthy(rig_, MiB(16));
  for (int i = 0; i < 3; ++i) healthy.Scan();
  EXPECT_EQ(healthy.Scan(), Bytes(0));
  file.stored.save_gate.Open();
  EXPECT_EQ(*file.Read({kBlockSize - 1, kBlockSize + 2}), "xyx");
}

TEST_F(TroubledStore, RefusalsFailNoWriteOfAnotherStore) {
  for (Errno outcome; outcome.ok();) {
    RigFile& file = AddTroubled(Bytes(0));
    file.stored.save_error = ENOSPC;
    outcome = file.Write(0, std::string(KiB(512).count(), 'r'));
  }
  ExpectHealthyStoreToWork();
}

TEST_F(TroubledStore, ASmallSaveDoesNotQueueBehindABulkCopyOfSmallFiles) {
  for (int i = 0; i < 64; ++i) AddTroubled(Bytes(0)).stored.save_gate.Close();
  std::future<void> copy = std::async(std::launch::async, [&] {
    for (RigFile& file : files_) StartWriter(file, 1, KiB(128)).get();
  });
  EXPECT_TRUE(Eventually([&] { return troubled_.store.dirty() >= MiB(4); }));
  RigFile document(rig_, troubled_, "");
  StartWriter(document, 2, MiB(1)).get();
  EXPECT_EQ(document.cached.WriteBack(), kOk);
  EXPECT_LE(troubled_.store.dirty(), MiB(5));
  for (RigFile& file : files_) file.stored.save_gate.Open();
}

TEST_F(TroubledStore, StoresToAMappingAreKeptWhileTheStoreIsFullUntilAFaultFails) {
  RigFile& file = AddTroubled(MiB(64));
  file.cursor.can_map_writable = true;
  file.stored.save_error = ENOSPC;
  int64_t stored = 0;
  while (stored < MiB(64).count() && file.Store({stored, stored + kFrameSize}, 'm').ok()) {
    stored += kFrameSize;
  }
  EXPECT_GE(Bytes(stored), MiB(16));
  EXPECT_LE(Bytes(stored), MiB(36));
  EXPECT_EQ(*file.Read({0, 3}), "mmm");

  file.stored.save_error = 0;
  file.cached.DropKernelPages(kWholeFile);
  ASSERT_EQ(file.cached.WriteBack(), kOk);
  EXPECT_EQ(file.stored.content().find('x'), stored);
  EXPECT_EQ(file.Store({stored, stored + kFrameSize}, 'm'), kOk);
}

TEST_F(TroubledStore, AMappedWriterWaitsForAStalledStore) {
  RigFile& file = AddTroubled(MiB(64));
  file.cursor.can_map_writable = true;
  file.stored.save_gate.Close();
  std::future<Errno> stores = std::async([&] { return file.Store({0, MiB(64).count()}, 'm'); });
  EXPECT_TRUE(Eventually([&] { return troubled_.store.dirty() >= MiB(4); }));
  ExpectHealthyStoreToWork();
  EXPECT_LE(troubled_.store.dirty(), MiB(36));
  file.stored.save_gate.Open();
  EXPECT_EQ(stores.get(), kOk);
}

TEST(DirtyLimits, BusyStoresShareTheLimitBySpeedAndIdleOnesTakeNone) {
  const auto limits = [](Frames first_pending, Frames second_pending) {
    const std::array stores{StoreLoad{first_pending, {}, MiB(300)},
                            StoreLoad{second_pending, {}, MiB(100)}};
    const std::vector<DirtyLimits> shares = ShareDirtyLimit(ToFrames(MiB(512)), stores);
    return std::pair(ToBytes(shares[0].pending).count() >> 20,
                     ToBytes(shares[1].pending).count() >> 20);
  };
  using Mebibytes = std::pair<int64_t, int64_t>;
  EXPECT_EQ(limits(ToFrames(MiB(60)), ToFrames(MiB(60))), Mebibytes(47, 16));
  EXPECT_EQ(limits(Frames(0), ToFrames(MiB(60))), Mebibytes(47, 64));
}

TEST(DrainRate, FallsWhileAWriteHangsButNotWhileTheStoreIsIdle) {
  DrainRate rate;
  Instant now;
  for (int i = 0; i < 100; ++i) {
    rate.BeginWrite(now);
    rate.EndWrite(now += std::chrono::milliseconds(10), MiB(1));
  }
  now += 100s;
  EXPECT_GT(rate.In(1s, now), MiB(95));
  EXPECT_LT(rate.In(1s, now), MiB(105));
  rate.BeginWrite(now);
  EXPECT_LT(rate.In(1s, now + 5s), MiB(1));
}

}  // namespace
}  // namespace truce::test
