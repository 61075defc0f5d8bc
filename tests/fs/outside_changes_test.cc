// Changes that other processes make directly in a directory store, while it is mounted.

#include <sys/mman.h>

#include <array>
#include <csignal>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

// The promise is a second or so. The rest allows for a busy machine, and is far short of an hour.
constexpr Duration kNoticedWithin = std::chrono::seconds(8);

// A store on a disk is watched. One on FUSE stands for all that can only be polled.
enum class Below { kDisk, kFuse };

class OutsideChanges : public testing::TestWithParam<Below> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    if (GetParam() == Below::kFuse) lower_.emplace();
    store_ = (lower_ ? lower_->path() : scratch_.path()) / "store";
    std::filesystem::create_directory(store_);
  }

  void Mount() { mount_.emplace(store_.string(), Argv{}); }
  std::string Inside(const std::string& name) const { return *mount_ / name; }
  std::string Beside(const std::string& name) const { return store_ / name; }
  static bool Soon(const std::function<bool()>& condition) {
    return Eventually(condition, kNoticedWithin);
  }
  void Replace(const std::string& name, std::string_view content) const {
    WriteFile(Beside("draft"), content);
    std::filesystem::rename(Beside("draft"), Beside(name));
  }
  static void Append(const Fd& file, std::string_view text) {
    EXPECT_EQ(write(file.get(), text.data(), text.size()), std::ssize(text));
  }

  TempDir scratch_;
  std::optional<TestMount> lower_;
  std::filesystem::path store_;
  std::optional<TestMount> mount_;
};
INSTANTIATE_TEST_SUITE_P(Stores, OutsideChanges, testing::Values(Below::kDisk, Below::kFuse),
                         [](const auto& tested) {
                           return tested.param == Below::kDisk ? "Watched" : "Polled";
                         });

TEST_P(OutsideChanges, NamesAttributesAndOpenFilesFollowTheStore) {
  std::filesystem::create_directories(Beside("d/moved"));
  for (const std::string name : {"grown", "same", "replaced", "removed", "mode", "linked"}) {
    WriteFile(Beside("d/" + name), "before");
  }
  const std::string far_name = (store_.parent_path() / "far").string();
  std::filesystem::create_hard_link(Beside("d/linked"), far_name);
  Mount();
  const std::string list = "cd " + ShellQuote(Inside("d")) + "; stat -c '%n %s %a' *";
  ASSERT_OK(Shell(list));
  const Fd grown = OpenFile(Inside("d/grown"), O_RDONLY);
  const Fd same = OpenFile(Inside("d/same"), O_RDWR);
  const Mapping mapping(same, 6);
  ASSERT_EQ(ReadAt(grown, 0, 99) + mapping.Get(0, 6), "beforebefore");

  WriteAt(OpenFile(Beside("d/grown"), O_WRONLY), 6, " and after");
  const struct stat old = StatOf(Beside("d/same"));
  WriteAt(OpenFile(Beside("d/same"), O_WRONLY), 0, "after!");
  const std::array times{old.st_atim, old.st_mtim};
  ASSERT_WORKS(utimensat(AT_FDCWD, Beside("d/same").c_str(), times.data(), 0));
  Replace("d/replaced", "new");
  WriteFile(Beside("d/created"), "1");
  WriteFile(far_name, "through a link");
  ASSERT_WORKS(unlink(Beside("d/removed").c_str()));
  ASSERT_WORKS(chmod(Beside("d/mode").c_str(), 0600));
  std::filesystem::rename(Beside("d/moved"), Beside("d/renamed"));

  const std::string expected =
      Shell("cd " + ShellQuote(Beside("d")) + "; stat -c '%n %s %a' *").out;
  EXPECT_TRUE(Soon([&] { return Shell(list).out == expected; })) << Shell(list).out;
  EXPECT_TRUE(Soon([&] { return ReadAt(grown, 0, 99) == "before and after"; }));
  EXPECT_TRUE(Soon([&] { return mapping.Get(0, 6) == "after!"; }));
  EXPECT_TRUE(Soon([&] { return access(Inside("d/removed").c_str(), F_OK) != 0; }));
  EXPECT_TRUE(Soon([&] { return access(Inside("d/moved").c_str(), F_OK) != 0; }));
}

TEST_P(OutsideChanges, ADescriptorAndAMappingFromBeforeTheMountStillCount) {
  for (const std::string name : {"written", "mapped", "mapped and open"}) {
    WriteFile(Beside(name), "before");
    ASSERT_WORKS(utimensat(AT_FDCWD, Beside(name).c_str(), std::array<timespec, 2>{}.data(), 0));
  }
  const Fd written = OpenFile(Beside("written"), O_WRONLY);
  const Mapping mapped(OpenFile(Beside("mapped"), O_RDWR), 6);
  const Mapping mapped_and_open(OpenFile(Beside("mapped and open"), O_RDWR), 6);
  Mount();
  ASSERT_EQ(ReadFile(Inside("written")) + ReadFile(Inside("mapped")), "beforebefore");
  ASSERT_EQ(StatOf(Inside("written")).st_mtime + StatOf(Inside("mapped")).st_mtime, 0);
  const Fd reader = OpenFile(Inside("mapped and open"), O_RDONLY);
  ASSERT_EQ(ReadAt(reader, 0, 99), "before");

  WriteAt(written, 0, "after!");
  mapped.Put(0, "after!");
  mapped_and_open.Put(0, "after!");
  // FUSE learns of a store to a mapping only when the page is written back.
  for (const Mapping* mapping : {&mapped, &mapped_and_open}) {
    if (lower_) {
      ASSERT_WORKS(msync(mapping->bytes().data(), 6, MS_SYNC));
    }
  }
  for (const std::string name : {"written", "mapped"}) {
    EXPECT_TRUE(Soon([&] { return StatOf(Inside(name)).st_mtime != 0; })) << name;
    EXPECT_EQ(ReadFile(Inside(name)), "after!");
  }
  EXPECT_TRUE(Soon([&] { return ReadAt(reader, 0, 99) == "after!"; }));
}

TEST_P(OutsideChanges, AnAppendJustAfterTheFileWasReplacedGoesToTheNewFile) {
  Mount();
  WriteFile(Inside("f"), "old");
  ASSERT_WORKS(fsync(OpenFile(Inside("f"), O_RDONLY).get()));
  Replace("f", "the new");
  const Fd file = OpenFile(Inside("f"), O_WRONLY | O_APPEND);
  Append(file, " and more");
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(ReadFile(Beside("f")), "the new and more");
}

TEST_P(OutsideChanges, WriteBackKeepsWhatOthersWroteToTheSamePage) {
  WriteFile(Beside("f"), "----------");
  Mount();
  const Fd file = OpenFile(Inside("f"), O_RDWR);
  WriteAt(file, 0, "AA");
  WriteAt(file, 6, "CC");
  WriteAt(OpenFile(Beside("f"), O_WRONLY), 3, "bb");
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(ReadFile(Beside("f")), "AA-bb-CC--");
  EXPECT_TRUE(Soon([&] { return ReadAt(file, 0, 99) == "AA-bb-CC--"; }));
}

TEST_P(OutsideChanges, AMappingKeepsWhatAnEarlierOpenWritesToTheSamePage) {
  WriteFile(Beside("f"), "----------");
  const Fd beside = OpenFile(Beside("f"), O_WRONLY);
  Mount();
  ASSERT_EQ(ReadFile(Inside("f")), "----------");
  const Fd file = OpenFile(Inside("f"), O_RDWR);
  const Mapping mapping(file, 10);
  mapping.Put(0, "AA");
  WriteAt(file, 6, "CC");
  WriteAt(beside, 3, "bb");
  mapping.Put(7, "-");
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(ReadFile(Beside("f")), "AA-bb-C---");
  EXPECT_TRUE(Soon([&] { return mapping.Get(0, 10) == "AA-bb-C---"; }));
}

TEST_P(OutsideChanges, AMappingKeepsWhatALaterOpenWritesToTheSamePage) {
  WriteFile(Beside("f"), "----------");
  Mount();
  const Fd file = OpenFile(Inside("f"), O_RDWR);
  const Mapping mapping(file, 10);
  mapping.Put(0, "AA");
  WriteAt(OpenFile(Beside("f"), O_WRONLY), 3, "bb");
  mapping.Put(6, "CC");
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_EQ(ReadFile(Beside("f")), "AA-bb-CC--");
  EXPECT_TRUE(Soon([&] { return mapping.Get(0, 10) == "AA-bb-CC--"; }));
}

// The file is larger than the originals may be, so they are freed and made again all the time.
TEST_P(OutsideChanges, AMappingAndAWriterBesideItShareEveryPageOfALargeFile) {
  constexpr int64_t kSize = MiB(12).count();
  std::string expected(kSize, '-');
  WriteFile(Beside("f"), expected);
  Mount();
  const Fd file = OpenFile(Inside("f"), O_RDWR);
  const Mapping mapping(file, kSize);
  const Fd beside = OpenFile(Beside("f"), O_WRONLY);
  for (int64_t at = 0; at < kSize; at += 4096) {
    mapping.Put(at, "A");
    WriteAt(beside, at + 1, "b");
    mapping.Put(at + 2, "C");
    expected.replace(at, 3, "AbC");
  }
  ASSERT_WORKS(fsync(file.get()));
  EXPECT_TRUE(ReadFile(Beside("f")) == expected);
  EXPECT_TRUE(Soon([&] { return mapping.Get(0, kSize) == expected; }));
}

TEST_P(OutsideChanges, AppendsFromBothSidesAllSurvive) {
  const Fd beside = OpenFile(Beside("log"), O_WRONLY | O_CREAT | O_APPEND);
  Mount();
  const Fd inside = OpenFile(Inside("log"), O_WRONLY | O_APPEND);
  std::string ours;
  std::string theirs;
  for (int line = 0; line < 600; ++line) {
    const std::string our_line = fmt::format("inside {}\n", line);
    const std::string their_line = fmt::format("beside the mount {}\n", line);
    Append(inside, our_line);
    Append(beside, their_line);
    ours += our_line;
    theirs += their_line;
    if (line % 100 == 50) {
      ASSERT_WORKS(fsync(inside.get()));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  ASSERT_WORKS(fsync(inside.get()));
  EXPECT_EQ(RunProcess({"grep", "-a", "^inside", Beside("log")}, kPatience).out, ours);
  EXPECT_EQ(RunProcess({"grep", "-av", "^inside", Beside("log")}, kPatience).out, theirs);
  EXPECT_TRUE(Soon([&] { return ReadFile(Inside("log")) == ReadFile(Beside("log")); }));
}

TEST_P(OutsideChanges, AnAppendFollowsThoseOfOthersAfterFallocate) {
  const Fd beside = OpenFile(Beside("log"), O_WRONLY | O_CREAT | O_APPEND);
  Mount();
  const Fd inside = OpenFile(Inside("log"), O_WRONLY | O_APPEND);
  Append(beside, "bbb");
  ASSERT_WORKS(fallocate(inside.get(), FALLOC_FL_KEEP_SIZE, 0, 4096));
  Append(inside, "AAA");
  ASSERT_WORKS(fsync(inside.get()));
  EXPECT_EQ(ReadFile(Beside("log")), "bbbAAA");
}

TEST_P(OutsideChanges, ADirectAppendOverwritesNothing) {
  const Fd beside = OpenFile(Beside("log"), O_WRONLY | O_CREAT | O_APPEND);
  Mount();
  const Fd inside = OpenFile(Inside("log"), O_WRONLY | O_APPEND | O_DIRECT);
  Append(beside, "bbb");
  // This has the daemon see the new size, and tells the kernel nothing.
  ASSERT_WORKS(fallocate(inside.get(), FALLOC_FL_KEEP_SIZE, 0, 4096));
  // Several requests, of which the kernel makes one write.
  const std::string large(MiB(2).count(), 'L');
  EXPECT_FAILS(write(inside.get(), large.data(), large.size()), ESTALE);
  Append(inside, "AA");
  Append(beside, "ddd");
  ASSERT_WORKS(fallocate(inside.get(), FALLOC_FL_KEEP_SIZE, 0, 4096));
  Append(inside, "CC");
  ASSERT_WORKS(fsync(inside.get()));
  const std::string log = ReadFile(Beside("log"));
  EXPECT_TRUE(log == "bbbAAdddCC" || log == "bbbdddAACC") << log.substr(0, 20);
}

TEST_P(OutsideChanges, BytesThatWereCutOffAreNoLongerOurs) {
  const Fd beside = OpenFile(Beside("f"), O_WRONLY | O_CREAT);
  Mount();
  const Fd inside = OpenFile(Inside("f"), O_WRONLY);
  WriteAt(inside, 0, "AAAAAAAA");
  ASSERT_WORKS(ftruncate(inside.get(), 2));
  WriteAt(beside, 2, "bb");
  WriteAt(inside, 4, "C");
  ASSERT_WORKS(fsync(inside.get()));
  EXPECT_EQ(ReadFile(Beside("f")), "AAbbC");
}

using WatchedStore = OutsideChanges;
INSTANTIATE_TEST_SUITE_P(Stores, WatchedStore, testing::Values(Below::kDisk));

TEST_P(WatchedStore, UnsavedDataFollowsAFileThatIsMovedOutOfSight) {
  Mount();
  WriteFile(Inside("f"), "unsaved");
  std::filesystem::rename(Beside("f"), scratch_ / "moved");
  std::this_thread::sleep_for(std::chrono::milliseconds(3500));  // Idle descriptors are closed.
  ASSERT_OK(Truce({"sync", mount_->path()}));
  EXPECT_EQ(ReadFile(scratch_ / "moved"), "unsaved");
}

TEST_P(WatchedStore, ChangesShowThoughTheirEventsWereLost) {
  const int queue_length = std::stoi(ReadFile("/proc/sys/fs/fanotify/max_queued_events"));
  for (const std::string name : {"grown", "replaced", "removed"}) WriteFile(Beside(name), "old");
  Mount();
  const Fd held = OpenFile(Inside("replaced"), O_RDWR);
  ASSERT_EQ(StatOf(Inside("grown")).st_size + StatOf(Inside("removed")).st_size, 6);

  ASSERT_WORKS(kill(mount_->pid(), SIGSTOP));
  WriteFile(Beside("0"), "");
  for (int i = 0; i < queue_length; ++i) {
    std::filesystem::rename(Beside(std::to_string(i)), Beside(std::to_string(i + 1)));
  }
  WriteFile(Beside("grown"), "longer");
  Replace("replaced", "1");
  EXPECT_WORKS(unlink(Beside("removed").c_str()));
  ASSERT_WORKS(kill(mount_->pid(), SIGCONT));
  EXPECT_TRUE(Soon([&] {
    return StatOf(Inside("grown")).st_size == 6 && StatOf(Inside("replaced")).st_size == 1 &&
           access(Inside("removed").c_str(), F_OK) != 0;
  }));
}

TEST_P(WatchedStore, OurOwnChangesLeaveTheCacheAlone) {
  Mount();
  const std::string data = RandomBytes(KiB(512), 1);
  WriteFile(Inside("f"), data);
  ASSERT_OK(
      Shell("sync f; chmod 600 f; ln f g; mv g h; rm f; touch h", {.directory = mount_->path()}));
  const int64_t misses = mount_->Stat("/file/misses");
  std::this_thread::sleep_for(std::chrono::milliseconds(300));
  EXPECT_TRUE(ReadFile(Inside("h")) == data);
  EXPECT_EQ(mount_->Stat("/file/misses"), misses);
}

// Each filesystem names a directory in its own way, and an event that is not recognized is lost.
TEST(OutsideChangesBelow, ShowOnEveryKindOfSubmount) {
  TRUCE_NEEDS_ROOT();
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_PROGRAM("mkfs.btrfs");
  TRUCE_NEEDS_PROGRAM("mkfs.xfs");
  const TempDir scratch;
  ASSERT_OK(Shell(R"(
    mkdir -p lower upper work store/{tmpfs,ramfs,overlay,xfs,btrfs}
    mount -t tmpfs none store/tmpfs
    mount -t ramfs none store/ramfs
    mount -t overlay none -o lowerdir=lower,upperdir=upper,workdir=work store/overlay
    for type in xfs btrfs; do
      truncate -s 300M $type.image
      mkfs.$type -q $type.image >/dev/null
      mount -o loop $type.image store/$type
    done
    btrfs -q subvolume create store/btrfs/subvolume
    for directory in store/* store/btrfs/subvolume; do echo old >$directory/f; done)",
                  {.directory = scratch.path()}));
  const TestMount mount((scratch / "store").string(), Argv{});
  const auto sizes = [&] {
    return Shell("stat -c %s */f */*/f | xargs", {.directory = mount.path()}).out;
  };
  ASSERT_EQ(sizes(), "4 4 4 4 4 4\n");
  ASSERT_OK(Shell("for f in */f */*/f; do echo more >>$f; done", {.directory = scratch / "store"}));
  EXPECT_TRUE(Eventually([&] { return sizes() == "9 9 9 9 9 9\n"; }, kNoticedWithin)) << sizes();
}

}  // namespace
}  // namespace truce::test
