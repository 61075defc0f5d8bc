// A volume on a disk that another program keeps full for a while.

#include <fcntl.h>
#include <unistd.h>

#include "base/fd.h"
#include "fs/store/volume/index/index.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

// The parameter is the index's memory. With little, its tables meet the full disk too.
class FullIndex : public testing::TestWithParam<Bytes> {};
INSTANTIATE_TEST_SUITE_P(Volumes, FullIndex, testing::Values(KiB(256), MiB(32)));

TEST_P(FullIndex, KeepsEveryBatchThatItTookAndGoesOnOnceThereIsRoom) {
  TRUCE_NEEDS_ROOT();
  const ScratchFilesystem disk("tmpfs", MiB(16));
  const std::filesystem::path path = disk.path() / "index";
  std::unique_ptr<volume::Index> index =
      volume::Index::Open(path, {.create = true, .memory = GetParam()}).value();
  int taken = 0;
  const auto put = [&] {
    volume::Batch batch;
    batch.Put(std::to_string(taken), RandomBytes(KiB(3), taken));
    const Errno applied = index->Apply(batch);
    if (applied.ok()) ++taken;
    return applied;
  };

  for (int round = 0; round < 2; ++round) {
    const Fd filler(open((disk.path() / "filler").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
    const std::string junk(KiB(64).count(), 'x');
    while (write(filler.get(), junk.data(), junk.size()) > 0) continue;
    Must(Errno::Of(ftruncate(filler.get(), lseek(filler.get(), 0, SEEK_END) - KiB(100).count())));
    Errno refusal;
    for (int i = 0; i < 2000 && refusal.ok(); ++i) refusal = put();
    EXPECT_ERRNO(refusal, ENOSPC);
    index->Sync().Ignore();
    EXPECT_ERRNO(index->failure(), 0);

    Must(Errno::Of(ftruncate(filler.get(), 0)));
    ASSERT_TRUE(Eventually([&] { return put().ok(); }));
    Must(index->Sync());
  }
  index.reset();
  index = volume::Index::Open(path, {}).value();
  for (int i = 0; i < taken; ++i) {
    ASSERT_TRUE(Must(index->Get(std::to_string(i))) == RandomBytes(KiB(3), i)) << i;
  }
  EXPECT_ERRNO(index->Get(std::to_string(taken)), ENOENT);
}

TEST(FullVolume, TakesChangesAgainAfterItsReserveWasEaten) {
  TRUCE_NEEDS_ROOT();
  const ScratchFilesystem disk("tmpfs", MiB(24));
  const std::filesystem::path path = disk.path() / "volume";
  StoreDriver store("rocksdb:" + path.string());
  const NodeId file = store.MakeFile(kRootNode, "file", "before");
  const Fd filler(open((disk.path() / "filler").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  const std::string junk(KiB(64).count(), 'x');
  Errno refusal;
  for (int round = 0; round < 9 && refusal.ok(); ++round) {
    while (write(filler.get(), junk.data(), junk.size()) > 0) continue;
    for (int i = 0; i < 100; ++i) store->SetAttributes(file, {.mode = 0600}).error().Ignore();
    refusal = store->Sync(file);
  }
  EXPECT_ERRNO(refusal, ENOSPC);
  EXPECT_TRUE(store->SyncCanBeRetried(refusal));

  Must(Errno::Of(ftruncate(filler.get(), 0)));
  Must(store.Write(file, 0, "after!"));
  Must(store->SyncAll());
  store = StoreDriver();
  ExpectSoundVolume(path);
  store = StoreDriver("rocksdb:" + path.string());
  EXPECT_EQ(store.Content(store.Find("file")), "after!");
}

}  // namespace
}  // namespace truce::test
