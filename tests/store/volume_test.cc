// What only the volume does: refusals, compression, space, memory and its format.

#include <linux/fs.h>
#include <sys/sysmacros.h>

#include <thread>

#include "fs/store/volume/check/fsck.h"
#include "fs/store/volume/core/volume.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

// Lines of text, which compress to about a third.
std::string Text(int64_t size) {
  std::string text;
  for (int line = 0; std::ssize(text) < size; ++line)
    text += fmt::format("line {} of text\n", line);
  return text.substr(0, size);
}

class Volume : public testing::Test {
 protected:
  void Open(const StoreOptions& options = {}) {
    store_ = StoreDriver();
    store_ = StoreDriver(location_, options);
  }
  std::string Refusal(const StoreOptions& options = {}) const {
    const std::string before = Fingerprint();
    const std::string message(MessageOf(OpenStore(location_, options).status()));
    EXPECT_EQ(Fingerprint(), before);
    return message;
  }
  std::string Fingerprint() const {
    return Shell(fmt::format("find '{}' -printf '%p %s %C@\\n' | sort", path_.string())).out;
  }
  void ExpectClean() {
    store_ = StoreDriver();
    ExpectSoundVolume(path_);
  }

  TempDir scratch_;
  fs::path path_ = scratch_ / "volume";
  std::string location_ = "rocksdb:" + path_.string();
  StoreDriver store_;
};

TEST_F(Volume, RefusesADirectoryThatIsNoVolume) {
  fs::create_directory(path_);
  EXPECT_TRUE(Refusal({.read_only = true}).ends_with("has no FORMAT file"));
  WriteFile(path_ / "data", "someone's");
  EXPECT_TRUE(Refusal().ends_with("name a new or empty directory"));
  WriteFile(path_ / "FORMAT", "something else");
  EXPECT_TRUE(Refusal().ends_with("another program's, or damaged"));
}

TEST_F(Volume, RefusesANewerVersion) {
  Open();
  store_ = StoreDriver();
  WriteFile(path_ / "FORMAT", "truce volume\nversion 3\nmore to come\n");
  EXPECT_TRUE(Refusal().ends_with("version 3, and this Truce knows 2: use a newer Truce"));
  EXPECT_FALSE(volume::Fsck(path_, volume::FsckMode::kRepair).ok());
}

TEST_F(Volume, RefusesASecondUser) {
  Open();
  Must(store_->SyncAll());
  EXPECT_TRUE(Refusal().ends_with("in use by another process: unmount it first"));
  EXPECT_TRUE(Refusal({.shared = true}).ends_with("share a directory"));
}

TEST_F(Volume, ReadersShareItAndChangeNothing) {
  Open();
  store_.MakeFile(kRootNode, "file", Text(100'000));
  store_ = StoreDriver();
  const std::string before = Fingerprint();
  Open({.read_only = true});
  const StoreDriver second(location_, {.read_only = true});
  EXPECT_EQ(second.Content(second.Find("file")), Text(100'000));
  ExpectClean();
  EXPECT_EQ(Fingerprint(), before);
}

TEST_F(Volume, AnInterruptedCreationStartsOver) {
  fs::create_directories(path_ / "index");
  fs::create_directories(path_ / "lost+found");
  WriteFile(path_ / "FORMAT.unfinished", "tru");
  WriteFile(path_ / "index/CURRENT", "half");
  Open();
  store_.MakeFile(kRootNode, "file");
  ExpectClean();
}

TEST_F(Volume, CompressesWhenAskedAndRemembersTheChoice) {
  const std::string text = Text(3'000'001);
  const std::string noise = RandomBytes(MiB(1), 1);
  const auto stored = [&](const std::string& name, const std::string& content) {
    return store_.Stat(store_.MakeFile(kRootNode, name, content)).st_blocks * 512;
  };
  Open();
  EXPECT_GE(stored("plain", text), text.size());
  Open({.compression = Compression::kLz4});
  const int64_t lz4 = stored("lz4", text);
  EXPECT_LT(lz4, text.size() / 2);
  EXPECT_EQ(stored("noise", noise), noise.size());
  Open({.compression = Compression::kZstd});
  Open();
  EXPECT_LT(stored("zstd", text), lz4);

  const NodeId log = store_.MakeFile(kRootNode, "appended");
  for (size_t at = 0; at < text.size(); at += 50'000) {
    Must(store_.Write(log, static_cast<int64_t>(at), text.substr(at, 50'000)));
  }
  EXPECT_LT(store_.Stat(log).st_blocks * 512, lz4);

  Open({.compression = Compression::kNone});
  for (const char* name : {"plain", "lz4", "zstd", "appended"}) {
    EXPECT_TRUE(store_.Content(store_.Find(name)) == text) << name;
  }
  ExpectClean();
}

TEST_F(Volume, DeletedSpaceComesBack) {
  Open();
  const std::string data = RandomBytes(MiB(40), 1);
  const NodeId deleted = store_.MakeFile(kRootNode, "deleted", data);
  const NodeId truncated = store_.MakeFile(kRootNode, "truncated", data);
  EXPECT_GE(StoredUnder(path_), MiB(80));
  Must(store_->Unlink(kRootNode, "deleted"));
  store_->Forget(deleted, 1);
  EXPECT_TRUE(Eventually([&] { return StoredUnder(path_) < MiB(46); }));

  Must(store_->SetAttributes(truncated, {.size = 5000}));
  Must(store_->SyncAll());
  EXPECT_LT(StoredUnder(path_), MiB(6));
  EXPECT_EQ(store_.Content(truncated), data.substr(0, 5000));
  Must(store_->SetAttributes(truncated, {.size = 0}));
  Must(store_->SyncAll());
  EXPECT_EQ(fs::file_size(path_ / "data"), 0);
  ExpectClean();
}

TEST_F(Volume, ALargeWriteCallsForASyncAtOnce) {
  const auto opened = volume::Volume::Open(path_, {}, {});
  ASSERT_OK(opened);
  volume::Volume& open = **opened;
  open.PaceFlushes(FlushPace::kInterval - KiB(4));
  EXPECT_FALSE(open.TakePendingWork().urgent);

  const std::jthread writer([&] { open.PaceFlushes(KiB(4)); });
  EXPECT_TRUE(open.AwaitPendingWork(std::chrono::hours(1)));
  EXPECT_TRUE(open.TakePendingWork().unsynced);
}

TEST_F(Volume, AFileThatWasOpenWhenItLostItsNameGoesAtTheNextMount) {
  Open();
  store_.MakeFile(kRootNode, "file", RandomBytes(MiB(8), 1));
  Must(store_->Unlink(kRootNode, "file"));
  ExpectClean();
  Open();
  Must(store_->SyncAll());
  EXPECT_EQ(fs::file_size(path_ / "data"), 0);
  const struct statvfs space = Must(store_->Space(kRootNode));
  EXPECT_EQ(space.f_files - space.f_ffree, 1);
}

TEST_F(Volume, ReusesBlocksAndReadersNeverNotice) {
  Open();
  const std::string data = RandomBytes(MiB(2), 1);
  const NodeId file = store_.MakeFile(kRootNode, "file", data);
  std::jthread reader([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) ASSERT_TRUE(store_.Content(file) == data);
  });
  for (int round = 0; round < 40; ++round) {
    Must(store_.Write(file, 0, data));
    store_.MakeFile(kRootNode, std::to_string(round), data.substr(0, 5000));
    Must(store_->SyncAll());
  }
  reader = {};
  EXPECT_LE(fs::file_size(path_ / "data"), MiB(16).count());
  ExpectClean();
}

TEST_F(Volume, StaysInsideItsMemoryWithManyFiles) {
  const Bytes allowed = StoreMemoryFor(MiB(32));
  Open({.memory = allowed});
  Bytes most;
  for (int i = 0; i < 20'000; ++i) {
    store_->Forget(store_.MakeFile(kRootNode, fmt::format("file number {}", i), Text(i % 200)), 1);
    if (i % 5000 == 0) store_.MakeFile(kRootNode, std::to_string(i), RandomBytes(MiB(2), i));
    most = std::max(most, store_->MemoryInUse());
  }
  EXPECT_EQ(store_.Names(kRootNode).size(), 20'004);
  EXPECT_LE(std::max(most, store_->MemoryInUse()), allowed + allowed / 10);
  ExpectClean();
}

// The archive was written by the first release and must never be made anew.
TEST_F(Volume, OpensAVolumeOfVersion1) {
  ASSERT_OK(Shell(fmt::format("tar -xzf '{}/volume-v1.tar.gz' --no-same-owner -C '{}'",
                              TRUCE_FIXTURE_DIR, scratch_.path().string())));
  ExpectClean();
  Open({.read_only = true});
  EXPECT_EQ(ReadFile(path_ / "FORMAT"), "truce volume\nversion 1\n");
  Open();
  EXPECT_EQ(ReadFile(path_ / "FORMAT"), "truce volume\nversion 2\n");
  EXPECT_EQ(store_.Names(kRootNode), (std::vector<std::string>{"device", "dir", "fifo", "link",
                                                               "small", "sparse", "\xff name"}));
  const NodeId small = store_.Find("small");
  const Attributes attributes = store_.Stat(small);
  EXPECT_EQ(store_.Content(small), "hello\n");
  EXPECT_EQ(store_.Find("dir/twin"), small);
  EXPECT_EQ(std::tuple(attributes.st_ino, attributes.st_mode, attributes.st_nlink,
                       attributes.st_uid, attributes.st_gid),
            std::tuple(2, S_IFREG | 04751, 2, 1000, 70000));
  EXPECT_EQ(
      std::tuple(attributes.st_atim.tv_sec, attributes.st_mtim.tv_sec, attributes.st_mtim.tv_nsec),
      std::tuple(-1, 5'000'000'000, 123'456'789));
  EXPECT_EQ(Must(store_->GetXattr(small, "user.note")), "kept");
  EXPECT_EQ(Must(store_->ReadLink(store_.Find("link"))), "dir/twin");
  EXPECT_EQ(store_.Stat(store_.Find("device")).st_rdev, makedev(300, 70000));
  for (const char* name : {"dir/plain", "dir/lz4", "dir/zstd", "dir/in the log"}) {
    EXPECT_TRUE(store_.Content(store_.Find(name)) == Text(140'000)) << name;
  }
  const NodeId sparse = store_.Find("sparse");
  EXPECT_EQ(Must(store_->Seek(sparse, 0, Region::kData)), int64_t{1} << 40);
  EXPECT_EQ(Must(store_.Read(sparse, (int64_t{1} << 40) - 1, 9000)), '\0' + Text(5000));

  const NodeId child = store_.MakeFile(store_.Find("dir"), "new", Text(9000));
  EXPECT_EQ(store_.Stat(child).st_mode, S_IFREG | 0640) << "the default ACL applies";
  ExpectClean();
}

// This archive too must never be made anew. It has what version 2 added.
TEST_F(Volume, OpensAVolumeOfVersion2) {
  ASSERT_OK(Shell(fmt::format("tar -xzf '{}/volume-v2.tar.gz' --no-same-owner -C '{}'",
                              TRUCE_FIXTURE_DIR, scratch_.path().string())));
  ExpectClean();
  Open();
  const NodeId reserved = store_.Find("reserved");
  EXPECT_EQ(store_.Content(reserved), Text(5000));
  EXPECT_EQ(store_.Stat(reserved).st_blocks * 512, KiB(300).count());
  EXPECT_EQ(fs::file_size(path_ / "allocated"), KiB(292).count());
  EXPECT_EQ(Must(store_->GetFlags(store_.Find("immutable"))), FS_IMMUTABLE_FL);
  EXPECT_EQ(Must(store_->GetFlags(store_.Find("dir/inherited"))), FS_NODUMP_FL);
  ExpectClean();
}

TEST_F(Volume, RepairsNameAFileAtAnyDepthInAShortLine) {
  Open();
  NodeId directory = kRootNode;
  for (int depth = 0; depth < 3000; ++depth)
    directory = store_.MakeDirectory(directory, "directory");
  store_.MakeFile(directory, "file", Text(9000));
  store_ = StoreDriver();
  fs::resize_file(path_ / "data", 0);
  const auto report = volume::Fsck(path_, volume::FsckMode::kCheck);
  ASSERT_OK(report);
  ASSERT_EQ(report->problems.size(), 1);
  EXPECT_TRUE(report->problems[0].path.ends_with("/directory/file"));
  EXPECT_LT(report->problems[0].path.size(), 5000);
}

}  // namespace
}  // namespace truce::test
