// How a volume sets space aside for fallocate.

#include <fcntl.h>

#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

class Reservations : public testing::Test {
 protected:
  Bytes TakenBy(NodeId file) const { return Bytes(store_.Stat(file).st_blocks * 512); }
  Bytes Held() const {
    Must(store_->SyncAll());
    return Bytes(static_cast<int64_t>(std::filesystem::file_size(path_ / "allocated")));
  }
  void Allocate(NodeId file, int flags, Bytes offset, Bytes length) const {
    Must(store_->Allocate(file, flags, offset.count(), length.count()));
  }
  void TearDown() override {
    store_ = StoreDriver();
    ExpectSoundVolume(path_);
  }

  TempDir scratch_;
  std::filesystem::path path_ = scratch_ / "volume";
  StoreDriver store_{"rocksdb:" + path_.string()};
};

TEST_F(Reservations, CoverEachHoleOnceAndEndWhenItIsWritten) {
  const NodeId file = store_.MakeFile(kRootNode, "file", RandomBytes(MiB(1), 1));
  Allocate(file, 0, Bytes(0), MiB(3));
  Allocate(file, FALLOC_FL_KEEP_SIZE, MiB(2), MiB(2));
  EXPECT_EQ(TakenBy(file), MiB(4));
  EXPECT_EQ(Held(), MiB(3));
  EXPECT_EQ(Must(store_->Seek(file, 0, Region::kHole)), MiB(1).count());

  Must(store_.Write(file, MiB(3).count(), RandomBytes(KiB(512), 2)));
  EXPECT_EQ(TakenBy(file), MiB(4));
  EXPECT_EQ(Held(), KiB(2560));
}

TEST_F(Reservations, EndWithAPunchATruncationOrTheFile) {
  const NodeId file = store_.MakeFile(kRootNode, "file", "small");
  Allocate(file, FALLOC_FL_KEEP_SIZE, Bytes(0), MiB(40));
  Allocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MiB(1), MiB(35));
  EXPECT_EQ(Held(), MiB(5) - KiB(4));
  Must(store_->SetAttributes(file, {.size = 5}));
  EXPECT_EQ(Held(), Bytes(0));
  EXPECT_EQ(store_.Content(file), "small");

  Allocate(file, FALLOC_FL_ZERO_RANGE, Bytes(0), MiB(2));
  EXPECT_EQ(Held(), MiB(2));
  Must(store_->Unlink(kRootNode, "file"));
  store_->Forget(file, 1);
  EXPECT_EQ(Held(), Bytes(0));
}

TEST_F(Reservations, OneThatCannotFitTakesNothing) {
  const NodeId file = store_.MakeFile(kRootNode, "file");
  EXPECT_ERRNO(store_->Allocate(file, 0, 0, int64_t{1} << 60), ENOSPC);
  EXPECT_EQ(TakenBy(file), Bytes(0));
}

}  // namespace
}  // namespace truce::test
