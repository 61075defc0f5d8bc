// What every store does with the data of files.

#include <fcntl.h>

#include <random>
#include <thread>

#include "fs/store/buffers.h"
#include "tests/store/conformance.h"

namespace truce::test {
namespace {

constexpr int kPunch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
constexpr int64_t kMiB = MiB(1).count();

// Writes many short extents from `offset` on, in one call.
void WriteScattered(const StoreDriver& store, NodeId file, std::string& model, int64_t offset,
                    std::mt19937_64& random) {
  const int64_t unit = random() % 2 == 0 ? kStoreAlignment : 700;
  std::string data = RandomBytes(Bytes(3 * unit + 100), random());
  std::vector<iovec> buffers(1 + random() % 60);
  std::vector<Extent> extents;
  for (iovec& buffer : buffers) {
    buffer = {&data[random() % 100], (1 + random() % 3) * unit};
    extents.push_back({offset, {&buffer, 1}});
    model.resize(std::max(model.size(), offset + buffer.iov_len));
    model.replace(offset, buffer.iov_len, static_cast<char*>(buffer.iov_base), buffer.iov_len);
    offset += static_cast<int64_t>(buffer.iov_len + random() % 4 * unit);
  }
  Must(store->WriteExtents(file, extents, std::nullopt));
}

// Makes one random change to both the file and its model.
void ChangeBoth(const StoreDriver& store, NodeId file, std::string& model,
                std::mt19937_64& random) {
  const auto pick = [&](int64_t limit) {
    constexpr std::array<int64_t, 3> kUnits = {1, kStoreAlignment, 64 * 1024};
    return RoundDown(static_cast<int64_t>(random() % limit), kUnits[random() % kUnits.size()]);
  };
  const int64_t offset = pick(kMiB);
  const int64_t size = std::max<int64_t>(pick(random() % 2 == 0 ? 9000 : 400'000), 1);
  const auto grown = std::max<size_t>(model.size(), offset + size);
  switch (random() % 10) {
    case 0:
      Must(store->SetAttributes(file, {.size = offset}));
      model.resize(offset);
      break;
    case 1:
      Must(store->Allocate(file, kPunch, offset, size));
      if (offset < std::ssize(model)) {
        std::fill_n(&model[offset], std::min(size, std::ssize(model) - offset), '\0');
      }
      break;
    case 2:
      Must(store->Allocate(file, 0, offset, size));
      model.resize(grown);
      break;
    case 3:
      WriteScattered(store, file, model, offset, random);
      break;
    case 4:
      Must(store->Allocate(file, FALLOC_FL_KEEP_SIZE, offset, size));
      break;
    default:
      const std::string data = RandomBytes(Bytes(size), random());
      Must(store.Write(file, offset, data));
      model.resize(grown);
      model.replace(offset, size, data);
  }
}

TEST_P(AnyStore, FilesMatchAModelUnderRandomChangesFromSeveralThreads) {
  std::array<std::string, 3> models;
  std::vector<std::jthread> threads;
  for (size_t seed = 0; seed < models.size(); ++seed) {
    threads.emplace_back([&, seed] {
      std::mt19937_64 random(seed);
      std::string& model = models[seed];
      const NodeId file = store_.MakeFile(kRootNode, std::to_string(seed));
      for (int step = 0; step < 300; ++step) {
        ChangeBoth(store_, file, model, random);
        const auto offset = static_cast<int64_t>(random() % (model.size() + 1));
        const auto size = static_cast<int64_t>(random() % 600'000);
        ASSERT_EQ(store_.Stat(file).st_size, model.size()) << "step " << step;
        ASSERT_TRUE(Must(store_.Read(file, offset, size)) == model.substr(offset, size)) << step;
      }
    });
  }
  threads.clear();
  ExpectSoundIfVolume();
  Reopen();
  for (size_t seed = 0; seed < models.size(); ++seed) {
    EXPECT_TRUE(store_.Content(store_.Find(std::to_string(seed))) == models[seed]) << seed;
  }
}

TEST_P(AnyStore, TakesMoreBuffersThanOneSystemCallDoes) {
  const NodeId file = store_.MakeFile(kRootNode, "file");
  for (const int64_t piece : {kStoreAlignment, int64_t{1000}}) {
    const int64_t size = 1500 * piece;
    const std::string data = RandomBytes(Bytes(size), piece);
    const AlignedBuffer memory(RoundUp(size, kStoreAlignment));
    std::vector<iovec> backwards;
    for (int64_t end = size; end > 0; end -= piece) {
      backwards.push_back({memory.data() + end - piece, static_cast<size_t>(piece)});
    }
    Scatter(data, backwards);
    Must(store_->Write(file, 0, backwards, std::nullopt));
    EXPECT_TRUE(Must(store_.Read(file, 0, size)) == data);

    FillWithZeros(backwards);
    EXPECT_EQ(Must(store_->Read(file, 0, backwards)), size);
    std::string gathered(size, '\0');
    Gather(backwards, gathered.data());
    EXPECT_TRUE(gathered == data);
  }
}

TEST_P(AnyStore, SparseFilesStaySparse) {
  constexpr int64_t kFar = GiB(1024).count();
  const NodeId file = store_.MakeFile(kRootNode, "file", RandomBytes(MiB(3), 1));
  Must(store_.Write(file, kFar, "far"));
  Must(store_->Allocate(file, kPunch, kMiB, kMiB));
  EXPECT_NEAR(store_.Stat(file).st_blocks * 512, 2 * kMiB, KiB(128).count());
  EXPECT_EQ(Must(store_->Seek(file, 5, Region::kData)), 5);
  EXPECT_EQ(Must(store_->Seek(file, 5, Region::kHole)), kMiB);
  EXPECT_EQ(Must(store_->Seek(file, kMiB + 5, Region::kHole)), kMiB + 5);
  EXPECT_EQ(Must(store_->Seek(file, kMiB, Region::kData)), 2 * kMiB);
  EXPECT_EQ(Must(store_->Seek(file, 3 * kMiB, Region::kData)), kFar);
  EXPECT_EQ(Must(store_->Seek(file, kFar, Region::kHole)), kFar + 3);
  EXPECT_ERRNO(store_->Seek(file, kFar + 3, Region::kHole), ENXIO);
  EXPECT_EQ(Must(store_.Read(file, kFar - 2, 10)), std::string("\0\0far", 5));

  Must(store_->SetAttributes(file, {.size = kFar}));
  EXPECT_ERRNO(store_->Seek(file, 3 * kMiB, Region::kData), ENXIO);
  EXPECT_EQ(Must(store_->SetAttributes(file, {.size = 0})).st_blocks, 0);
}

TEST_P(AnyStore, AllocatesWithAndWithoutGrowing) {
  const NodeId file = store_.MakeFile(kRootNode, "file", "abcdef");
  Must(store_->Allocate(file, FALLOC_FL_KEEP_SIZE, 0, kMiB));
  EXPECT_EQ(store_.Content(file), "abcdef");
  Must(store_->Allocate(file, FALLOC_FL_ZERO_RANGE, 4, 4));
  EXPECT_EQ(store_.Content(file), std::string("abcd\0\0\0\0", 8));
  EXPECT_ERRNO(store_->Allocate(file, FALLOC_FL_PUNCH_HOLE, 0, 1), EOPNOTSUPP);
  EXPECT_ERRNO(store_->Allocate(file, 0, 0, 0), EINVAL);
}

TEST_P(AnyStore, OnlyRegularFilesHaveData) {
  const NodeId fifo = Must(store_->Create(kRootNode, "fifo", Mine(S_IFIFO | 0600))).node;
  EXPECT_ERRNO(store_.Read(fifo, 0, 1), EINVAL);
  EXPECT_ERRNO(store_->Open(fifo, Access::kRead), EINVAL);
  EXPECT_ERRNO(store_.Write(kRootNode, 0, "x"), EISDIR);
  EXPECT_ERRNO(store_->SetAttributes(kRootNode, {.size = 0}), EISDIR);
  const NodeId file = store_.MakeFile(kRootNode, "file");
  EXPECT_ERRNO(store_.Write(file, std::numeric_limits<int64_t>::max(), "x"), EFBIG);
}

TEST_P(AnyStore, WriteBackLeavesTheTimesThatProgramsSaw) {
  const NodeId file = store_.MakeFile(kRootNode, "file");
  Must(store_.Write(file, 0, "first", WriteTimes{.mtime = {100, 1}, .ctime = {200, 2}}));
  EXPECT_EQ(Nanoseconds(store_.Stat(file).st_mtim), 100'000'000'001);
  EXPECT_EQ(Nanoseconds(store_.Stat(file).st_ctim), 200'000'000'002);

  const Attributes set = Must(store_->SetAttributes(file, {.mtime = {{300, 3}}}));
  EXPECT_GT(set.st_ctim.tv_sec, 200);
  std::atomic<bool> done = false;
  std::jthread writer([&] {
    for (int i = 0; i < 100; ++i) EXPECT_ERRNO(store_.Write(file, 0, RandomBytes(KiB(128), i)), 0);
    done = true;
  });
  while (!done) {
    const Attributes now = store_.Stat(file);
    ASSERT_EQ(Nanoseconds(now.st_mtim), 300'000'000'003);
    ASSERT_EQ(Nanoseconds(now.st_ctim), Nanoseconds(set.st_ctim));
  }
  Reopen();
  EXPECT_EQ(Nanoseconds(store_.Stat(store_.Find("file")).st_mtim), 300'000'000'003);
}

TEST_P(AnyStore, WriteBackLeavesCapabilities) {
  TRUCE_NEEDS_ROOT();
  const std::string capability = std::string("\1\0\0\2\0\4", 6) + std::string(14, '\0');
  const NodeId file = store_.MakeFile(kRootNode, "file");
  Must(store_->SetXattr(file, "security.capability", capability, 0));
  Must(store_.Write(file, 0, "late"));
  EXPECT_EQ(Must(store_->GetXattr(file, "security.capability")), capability);
}

TEST_P(AnyStore, LeavesNextToNothingInTheKernelsCache) {
  std::vector<NodeId> files = {store_.MakeFile(kRootNode, "large", RandomBytes(MiB(24), 1) + "x")};
  for (int i = 0; i < 300; ++i) {
    files.push_back(store_.MakeFile(kRootNode, std::to_string(i), RandomBytes(Bytes(9000 + i), i)));
  }
  for (const NodeId file : files) store_.Content(file);
  EXPECT_TRUE(Eventually([&] { return CachedUnder(path_) <= KiB(256); }))
      << CachedUnder(path_).count();
}

TEST_P(AnyStore, ReportsItsSpace) {
  const struct statvfs space = Must(store_->Space(kRootNode));
  EXPECT_EQ(space.f_namemax, 255);
  EXPECT_GT(space.f_bavail, 0);
  EXPECT_LE(space.f_bavail, space.f_blocks);
}

}  // namespace
}  // namespace truce::test
