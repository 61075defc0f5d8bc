// What only the directory store has to cope with.

#include <grp.h>
#include <pthread.h>
#include <sys/resource.h>
#include <unistd.h>

#include <set>
#include <thread>

#include "fs/store/flush_pace.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

int OpenDescriptors() {
  return static_cast<int>(std::distance(fs::directory_iterator("/proc/self/fd"), {}));
}

// A store that was opened with few descriptors allowed, and so keeps few.
class Directory : public testing::Test {
 protected:
  static constexpr int kDescriptors = 64;

  Directory() {
    getrlimit(RLIMIT_NOFILE, &limit_);
    const rlimit low{kDescriptors, limit_.rlim_max};
    setrlimit(RLIMIT_NOFILE, &low);
    store_ = StoreDriver(path_);
  }
  ~Directory() override { setrlimit(RLIMIT_NOFILE, &limit_); }

  // Makes the store close the descriptors that it has.
  void Churn() {
    for (int i = 0; i < kDescriptors; ++i) {
      store_.MakeFile(kRootNode, fmt::format("churn{}", churned_++));
    }
  }

  TempDir scratch_;
  fs::path path_ = scratch_.MakeDir("store");
  StoreDriver store_;

 private:
  rlimit limit_{};
  int churned_ = 0;
};

TEST_F(Directory, ALookupSurvivesTheLossOfItsParentsLastReference) {
  fs::create_directory(path_ / "d");
  WriteFile(path_ / "d/f", "");
  std::atomic<NodeId> directory = kRootNode;
  const std::jthread watcher([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      if (const Result<Entry> file = store_->Lookup(directory, "f"); file.ok()) {
        store_->Forget(file->node, 1);
      }
    }
  });
  for (int round = 0; round < 20'000; ++round) {
    directory = store_.Find("d");
    store_->Forget(directory, 1);
  }
  EXPECT_EQ(store_.Content(store_.Find("d/f")), "");
}

TEST_F(Directory, RootFindsAnOpenFileThatWasMovedAfterItsDescriptorWasClosed) {
  TRUCE_NEEDS_ROOT();
  const NodeId file = store_.MakeFile(kRootNode, "f", "old");
  Must(store_->Open(file, Access::kReadWrite));
  for (int i = 0; i < kDescriptors; ++i) {
    Must(store_->Open(store_.MakeFile(kRootNode, std::to_string(i)), Access::kReadWrite));
  }
  fs::rename(path_ / "f", scratch_ / "moved");
  Must(store_.Write(file, 0, "new"));
  EXPECT_EQ(ReadFile(scratch_ / "moved"), "new");
}

TEST_F(Directory, ASyncThatCannotOpenItsFileHasLostNothing) {
  const NodeId file = store_.MakeFile(kRootNode, "f", "text");
  Must(store_->SyncAll());
  Churn();
  fs::remove(path_ / "f");
  const Errno synced = store_->Sync(file);
  EXPECT_TRUE(synced.ok() || store_->SyncCanBeRetried(synced));
}

TEST(OpenStore, SaysWhyAStoreWillNotDo) {
  const TempDir scratch;
  WriteFile(scratch / "file", "");
  const auto refusal = [](const std::string& location, const StoreOptions& options = {}) {
    return std::string(MessageOf(OpenStore(location, options).status()));
  };
  EXPECT_TRUE(refusal(scratch / "missing").ends_with("missing: No such file or directory"));
  EXPECT_TRUE(refusal(scratch / "file").ends_with("file: Not a directory"));
  EXPECT_TRUE(refusal("rocksdb:").ends_with("use DIR or rocksdb:PATH"));
  EXPECT_TRUE(
      refusal(scratch.path(), {.compression = Compression::kLz4}).ends_with("rocksdb:PATH"));
  EXPECT_FALSE(ParseCompression("gzip").ok());
}

TEST(OpenStore, ACheckMakesNoVolumeAndTakesNoLock) {
  const TempDir scratch;
  const std::string volume = "rocksdb:" + (scratch / "volume").string();
  EXPECT_OK(CheckStore(volume, {}));
  EXPECT_FALSE(fs::exists(scratch / "volume"));
  EXPECT_FALSE(CheckStore(volume, {.read_only = true}).ok());
  EXPECT_FALSE(CheckStore(volume + "/below", {}).ok());
  const StoreDriver in_use(volume);
  EXPECT_OK(CheckStore(volume, {}));
  EXPECT_FALSE(CheckStore("rocksdb:" + scratch.path().string(), {}).ok());
}

TEST_F(Directory, FilesStayPlain) {
  store_.MakeFile(store_.MakeDirectory(kRootNode, "d"), "file", "text");
  EXPECT_EQ(ReadFile(path_ / "d/file"), "text");
  EXPECT_EQ(store_.Names(kRootNode), std::vector<std::string>{"d"});
}

TEST_F(Directory, HoldsFarMoreNodesThanDescriptorsAndGivesTheirMemoryBack) {
  // Change times outlive their nodes, within a share of this.
  store_ = StoreDriver();
  store_ = StoreDriver(path_, {.memory = KiB(64)});
  std::vector<NodeId> files;
  NodeId directory = kRootNode;
  for (int i = 0; i < 3000; ++i) {
    // Deep enough that no path could name the last ones.
    if (i % 30 == 0) {
      const NodeId parent = directory;
      directory = store_.MakeDirectory(parent, std::string(100, 'd'));
      store_->Forget(parent, 1);
    }
    files.push_back(store_.MakeFile(directory, std::to_string(i), std::to_string(i)));
    Must(store_->Open(files.back(), Access::kReadWrite));
  }
  for (int i = 0; i < 3000; ++i) ASSERT_EQ(store_.Content(files[i]), std::to_string(i));
  Must(store_->SyncAll());
  const Bytes full = store_->MemoryInUse();
  for (const NodeId file : files) store_->Forget(file, 1);
  EXPECT_LT(store_->MemoryInUse(), full / 10);
}

TEST_F(Directory, FindsAFileAtAnyDepthWithLittleStack) {
  NodeId directory = kRootNode;
  for (int depth = 0; depth < 2000; ++depth) directory = store_.MakeDirectory(directory, "d");
  const NodeId file = store_.MakeFile(directory, "file", "deep");
  Churn();
  std::function<void()> read = [&] { EXPECT_EQ(store_.Content(file), "deep"); };
  const auto run = [](void* body) -> void* {
    (*static_cast<std::function<void()>*>(body))();
    return nullptr;
  };
  pthread_attr_t small_stack;
  pthread_attr_init(&small_stack);
  pthread_attr_setstacksize(&small_stack, KiB(256).count());
  pthread_t thread{};
  ASSERT_EQ(pthread_create(&thread, &small_stack, run, &read), 0);
  pthread_join(thread, nullptr);
  pthread_attr_destroy(&small_stack);
}

TEST_F(Directory, AFileWithManyNamesStaysReachableAsTheyGo) {
  const NodeId file = store_.MakeFile(kRootNode, "0", "text");
  for (int i = 1; i < 50; ++i) Must(store_->Link(file, kRootNode, std::to_string(i)));
  for (int i = 49; i > 0; --i) Must(store_->Unlink(kRootNode, std::to_string(i)));
  Churn();
  EXPECT_EQ(store_.Content(file), "text");
}

TEST_F(Directory, AnIdLeadsToNoDirectoryOutsideTheStore) {
  TRUCE_NEEDS_ROOT();
  store_.MakeDirectory(kRootNode, "leaves");
  const NodeId directory = store_.Find("leaves");
  store_->Forget(directory, 2);
  fs::rename(path_ / "leaves", scratch_ / "left");
  EXPECT_ERRNO(store_->FindById(directory), ESTALE);
  EXPECT_EQ(Must(store_->FindParent(kRootNode)).node, kRootNode);
}

TEST_F(Directory, RemovingOneOfTwoNamesCostsNoDescriptor) {
  std::vector<NodeId> files;
  for (int i = 0; i < 5 * kDescriptors; ++i) {
    files.push_back(store_.MakeFile(kRootNode, "first"));
    Must(store_->Link(files.back(), kRootNode, std::to_string(i)));
    Must(store_->Unlink(kRootNode, "first"));
  }
  for (const NodeId file : files) EXPECT_EQ(store_.Stat(file).st_nlink, 1);
}

TEST_F(Directory, AFileStaysReachableWhenTheOnlyNameWeKnowGoes) {
  const NodeId file = store_.MakeFile(kRootNode, "known", "text");
  fs::create_hard_link(path_ / "known", path_ / "unknown");
  Must(store_->Unlink(kRootNode, "known"));
  Churn();
  EXPECT_EQ(store_.Content(file), "text");
  EXPECT_EQ(store_.Find("unknown"), file);
}

TEST_F(Directory, ClosesIdleDescriptors) {
  const int before = OpenDescriptors();
  store_.MakeFile(kRootNode, "file", "text");
  EXPECT_TRUE(Eventually([&] { return OpenDescriptors() <= before; }));
}

TEST_F(Directory, FollowsNoLinkThatTakesTheirPlaceBehindItsBack) {
  const fs::path outside = scratch_.MakeDir("outside");
  WriteFile(outside / "file", "secret");
  const fs::perms permissions = fs::status(outside / "file").permissions();
  const NodeId directory = store_.MakeDirectory(kRootNode, "d");
  const NodeId inner = store_.MakeFile(directory, "file");
  const NodeId file = store_.MakeFile(kRootNode, "file");
  Churn();
  fs::remove_all(path_ / "d");
  fs::remove(path_ / "file");
  fs::create_symlink(outside, path_ / "d");
  fs::create_symlink(outside / "file", path_ / "file");

  for (const NodeId node : {inner, file}) {
    EXPECT_ERRNO(store_.Read(node, 0, 10), ESTALE);
    EXPECT_ERRNO(store_.Write(node, 0, "x"), ESTALE);
    EXPECT_ERRNO(store_->SetAttributes(node, {.mode = 0777}), ESTALE);
  }
  EXPECT_ERRNO(store_->Create(directory, "new", Mine(S_IFREG)), ESTALE);

  const NodeId link = store_.Find("file");
  EXPECT_ERRNO(store_->Lookup(store_.Find("d"), "file"), ENOTDIR);
  EXPECT_ERRNO(store_->Create(kRootNode, "file", Mine(S_IFREG)), EEXIST);
  EXPECT_ERRNO(store_->SetAttributes(link, {.mode = 0777}), EOPNOTSUPP);
  EXPECT_ERRNO(store_->SetAttributes(link, {.size = 0}), EINVAL);
  EXPECT_ERRNO(store_->SetXattr(link, "user.a", "x", 0), EPERM);
  EXPECT_TRUE(S_ISLNK(Must(store_->Link(link, kRootNode, "twin")).attributes.st_mode));
  const auto written = fs::last_write_time(outside / "file");
  Must(store_->SetAttributes(link, {.mtime = {{1, 0}}}));
  EXPECT_EQ(fs::last_write_time(outside / "file"), written);
  EXPECT_EQ(fs::status(outside / "file").permissions(), permissions);
  EXPECT_EQ(ReadFile(outside / "file"), "secret");
}

TEST_F(Directory, ANewFileWithAnOldInodeNumberIsAnotherNode) {
  const NodeId old_file = store_.MakeFile(kRootNode, "file");
  Churn();
  fs::remove(path_ / "file");
  WriteFile(path_ / "file", "new");  // ext4 gives it the number that has just come free.
  EXPECT_ERRNO(store_.Write(old_file, 0, "old"), ESTALE);
  EXPECT_NE(store_.Find("file"), old_file);
  EXPECT_EQ(ReadFile(path_ / "file"), "new");
}

TEST_F(Directory, AFileThatOpensWithNoDescriptorIsStillToldFromItsSuccessor) {
  const NodeId kept = store_.MakeFile(kRootNode, "kept", "text");
  const NodeId replaced = store_.MakeFile(kRootNode, "replaced", "text");
  Must(store_->SyncAll());
  std::this_thread::sleep_for(std::chrono::milliseconds(50));  // Until their ctimes are old.
  for (const NodeId node : {kept, replaced}) Must(store_->GetAttributes(node));
  Churn();
  fs::remove(path_ / "replaced");
  WriteFile(path_ / "replaced", "same");
  EXPECT_ERRNO(store_->Open(replaced, Access::kRead), ESTALE);

  EXPECT_EQ(Must(store_->Open(kept, Access::kRead)).st_size, 4);
  Must(store_->Unlink(kRootNode, "kept"));
  EXPECT_EQ(store_.Content(kept), "text");
  store_->Close(kept);
}

TEST_F(Directory, DeletedFilesAreClosedByTheNextSync) {
  const int before = OpenDescriptors();
  for (int i = 0; i < 4 * kDescriptors; ++i) {
    const NodeId node = store_.MakeFile(kRootNode, "file", "text");
    Must(store_->Unlink(kRootNode, "file"));
    store_->Forget(node, 1);
  }
  Must(store_->SyncAll());
  EXPECT_TRUE(Eventually([&] { return OpenDescriptors() <= before; }, std::chrono::seconds(1)));
}

TEST_F(Directory, FlushesTheDiskBehindALargeWriter) {
  TRUCE_NEEDS_ROOT();
  const ScratchFilesystem disk("ext4", MiB(128));
  // Nothing else is to flush it.
  ASSERT_OK(Shell(fmt::format("mount -o remount,commit=300 '{}'", disk.path().string())));
  const std::string piece = RandomBytes(MiB(4), 1);
  store_ = StoreDriver(disk.path());
  const NodeId file = store_.MakeFile(kRootNode, "file");
  for (Bytes at; at < FlushPace::kInterval * 2; at += MiB(4)) {
    Must(store_.Write(file, at.count(), piece));
  }
  disk.CutPower();
  store_ = StoreDriver();
  disk.Remount();
  EXPECT_GE(Bytes(std::ssize(ReadFile(disk.path() / "file"))), FlushPace::kInterval);
}

TEST_F(Directory, FindsDirectoriesAgainThatSwappedPlacesBehindItsBack) {
  const NodeId a = store_.MakeDirectory(kRootNode, "a");
  const NodeId b = store_.MakeDirectory(a, "b");
  const NodeId file = store_.MakeFile(a, "file", "text");
  fs::rename(path_ / "a/b", path_ / "b");
  fs::rename(path_ / "a", path_ / "b/a");
  EXPECT_EQ(Must(store_->Lookup(b, "a")).node, a);
  Churn();
  EXPECT_ERRNO(store_->GetAttributes(file), ESTALE);
  EXPECT_EQ(store_.Find("b/a"), a);
  EXPECT_EQ(store_.Content(file), "text");
}

TEST_F(Directory, ASharedStoreSeesAnothersChangesAndKeepsOpenFiles) {
  const StoreDriver other(path_);
  store_ = StoreDriver(path_, {.shared = true});
  const NodeId file = store_.MakeFile(kRootNode, "file", "one");
  Must(other.Write(other.Find("file"), 0, "two", WriteTimes{.mtime = {77, 0}}));
  EXPECT_EQ(Must(store_->Open(file, Access::kRead)).st_mtim.tv_sec, 77);
  Must(other->Rename(kRootNode, "file", kRootNode, "moved", RenameMode::kReplace));
  Churn();
  EXPECT_EQ(store_.Content(file), "two");
  store_->Close(file);
  EXPECT_ERRNO(store_->GetAttributes(file), ESTALE);
}

TEST_F(Directory, SubmountsWorkAndShareNoInodeNumbers) {
  TRUCE_NEEDS_ROOT();
  ASSERT_OK(
      Shell(fmt::format("cd '{}'; mkdir a b c; mount -t tmpfs t a; mount -t tmpfs t b;"
                        "mount -t ramfs r c",
                        path_.string())));
  const std::string data = RandomBytes(Bytes(100'001), 1);
  std::set<ino_t> numbers;
  for (const char* name : {"a", "b", "c"}) {
    const NodeId top = store_.Find(name);
    const NodeId file = store_.MakeFile(top, "file", data);
    Churn();
    EXPECT_TRUE(store_.Content(file) == data);
    numbers.insert({store_.Stat(top).st_ino, store_.Stat(file).st_ino});
  }
  EXPECT_EQ(numbers.size(), 6);
  EXPECT_ERRNO(store_->Rename(store_.Find("a"), "file", kRootNode, "x", RenameMode::kReplace),
               EXDEV);
  EXPECT_ERRNO(store_->SyncAll(), 0);
  store_ = StoreDriver();
}

TEST_F(Directory, AnOrdinaryUserWritesBackToFilesThatHaveLostTheirPermissions) {
  const auto as_ordinary_user = [&] {
    if (IsRoot() && (chown(path_.c_str(), kNobody, kNobody) != 0 || setgroups(0, nullptr) != 0 ||
                     setgid(kNobody) != 0 || setuid(kNobody) != 0)) {
      _exit(2);
    }
    store_ = StoreDriver(path_);
    const NodeId directory = store_.MakeDirectory(kRootNode, "d");
    const NodeId file = store_.MakeFile(directory, "file");
    Must(store_->SetAttributes(file, {.mode = 04111}));
    Must(store_->SetAttributes(directory, {.mode = 0}));
    Churn();
    Must(store_.Write(file, 0, "late"));
    const bool kept =
        store_.Stat(directory).st_mode == S_IFDIR && store_.Stat(file).st_mode == (S_IFREG | 04111);
    Must(store_->SetAttributes(directory, {.mode = 0700}));
    _exit(kept && store_.Content(file) == "late" ? 0 : 1);
  };
  store_ = StoreDriver();  // Its threads would not survive the fork.
  EXPECT_EXIT(as_ordinary_user(), testing::ExitedWithCode(0), "");
}

}  // namespace
}  // namespace truce::test
