// Random operations from several threads on a mount with the smallest budget, beside a model.
//
// TRUCE_MODEL_SEED and TRUCE_MODEL_STEPS (for each thread) turn it into a soak. A seed fixes each
// thread's operations, though not how the threads interleave.

#include <sys/mman.h>

#include <map>
#include <random>
#include <set>
#include <thread>

#include "tests/posix/mounted.h"

namespace truce::test {
namespace {

constexpr int kThreads = 4;
constexpr int kNames = 5;
constexpr int64_t kLargestOffset = MiB(5).count();
// The threads own the stripes of one common file in turn, so they share its pages.
constexpr int64_t kStripe = 10'007;
constexpr int64_t kStripesEach = 100;

int64_t Setting(const char* name, int64_t otherwise) {
  const char* text = std::getenv(name);
  return text != nullptr ? std::stoll(text) : otherwise;
}

struct ModelFile {
  std::string bytes;
  mode_t mode = 0644;
  std::optional<timespec> mtime;  // Known from when it is set until the next write.
};

// Works in a directory of its own, and on its stripes of the common file.
class Actor {
 public:
  Actor(const TestMount& mount, int number, uint64_t seed)
      : directory_(mount / std::to_string(number)),
        common_path_(mount / "common"),
        number_(number),
        random_(seed * kThreads + number),
        noise_(RandomBytes(MiB(1), random_())),
        stripes_(kStripesEach, std::string(kStripe, '\0')) {
    std::filesystem::create_directory(directory_);
  }

  void Run(int64_t steps) {
    common_ = OpenFile(common_path_, O_RDWR);
    for (int64_t step = 0; step < steps && !testing::Test::HasFailure(); ++step) {
      SCOPED_TRACE(fmt::format("thread {}, step {}", number_, step));
      const int64_t choice = Below(100);
      if (choice < 8 || opens_.empty()) {
        Reopen();
      } else if (choice < 12) {
        ChangeName();
      } else if (choice < 35) {
        UseStripe();
      } else {
        UseFile(opens_[Below(std::ssize(opens_))]);
      }
    }
    opens_.clear();
    common_.Reset();
  }

  void CheckAll() const {
    std::set<std::string> listed;
    for (const auto& entry : std::filesystem::directory_iterator(directory_)) {
      listed.insert(entry.path());
    }
    EXPECT_EQ(listed.size(), names_.size());
    for (const auto& [path, file] : names_) {
      EXPECT_TRUE(listed.contains(path) && ReadFile(path) == file->bytes) << path;
      CheckAttributes(StatOf(path), *file);
    }
    const std::string common = ReadFile(common_path_);
    for (int64_t i = 0; i < kStripesEach; ++i) {
      EXPECT_TRUE(common.substr(StripeOffset(i), kStripe) == stripes_[i]) << "stripe " << i;
    }
  }

 private:
  struct Open {
    Fd fd;
    std::shared_ptr<ModelFile> file;
  };

  int64_t Below(int64_t limit) { return static_cast<int64_t>(random_() % limit); }
  std::string AnyName() { return directory_ / std::to_string(Below(kNames)); }
  std::string Noise(int64_t length) { return noise_.substr(Below(400'000), length); }
  int64_t StripeOffset(int64_t i) const { return (i * kThreads + number_) * kStripe; }

  static std::string Part(const ModelFile& file, int64_t offset, int64_t length) {
    return file.bytes.substr(std::min(offset, std::ssize(file.bytes)), length);
  }
  static void Put(ModelFile& file, int64_t offset, const std::string& data) {
    if (data.empty()) return;
    file.bytes.resize(std::max(file.bytes.size(), offset + data.size()));
    file.bytes.replace(offset, data.size(), data);
    file.mtime.reset();
  }

  void CheckAttributes(const struct stat& found, const ModelFile& file) const {
    const auto is_its = [&](const auto& name) { return name.second.get() == &file; };
    EXPECT_EQ(found.st_size, std::ssize(file.bytes));
    EXPECT_EQ(found.st_mode, S_IFREG | file.mode);
    EXPECT_EQ(found.st_nlink, std::ranges::count_if(names_, is_its));
    EXPECT_EQ(Nanoseconds(found.st_mtim), Nanoseconds(file.mtime.value_or(found.st_mtim)));
  }

  void Reopen() {
    if (opens_.size() > 3) opens_.erase(opens_.begin() + Below(std::ssize(opens_)));
    const std::string path = AnyName();
    const int flags = (Below(8) == 0 ? O_TRUNC : 0) | (Below(5) == 0 ? O_DIRECT : 0);
    std::shared_ptr<ModelFile>& file = names_[path];
    if (file == nullptr) file = std::make_shared<ModelFile>();
    if ((flags & O_TRUNC) != 0) *file = {.mode = file->mode};
    opens_.push_back({OpenFile(path, O_RDWR | O_CREAT | flags), file});
  }

  void ChangeName() {
    const std::string from = AnyName();
    const std::string to = AnyName();
    const int64_t choice = Below(3);
    if (!names_.contains(from)) {
      EXPECT_FAILS(unlink(from.c_str()), ENOENT);
    } else if (choice == 0) {
      EXPECT_WORKS(unlink(from.c_str()));
      names_.erase(from);
    } else if (choice == 1) {
      EXPECT_FAILS(link(from.c_str(), to.c_str()), names_.contains(to) ? EEXIST : 0);
      names_.emplace(to, names_[from]);
    } else {
      EXPECT_WORKS(rename(from.c_str(), to.c_str()));
      const std::shared_ptr<ModelFile> file = names_[from];
      if (std::exchange(names_[to], file) != file) names_.erase(from);
    }
  }

  void UseStripe() {
    const int64_t i = Below(kStripesEach);
    const int64_t offset = StripeOffset(i);
    const int64_t skew = offset % kFrameSize;
    ASSERT_TRUE(ReadAt(common_, offset, kStripe) == stripes_[i]) << "stripe " << i;
    stripes_[i] = Noise(kStripe);
    if (Below(4) == 0) {
      Mapping(common_, skew + kStripe, offset - skew).Put(skew, stripes_[i]);
    } else {
      WriteAt(common_, offset, stripes_[i]);
    }
  }

  void UseFile(const Open& open) {
    ModelFile& file = *open.file;
    const int64_t size = std::ssize(file.bytes);
    const int64_t grain = Below(3) == 0 ? kFrameSize : 1;
    const int64_t offset = (Below(4) == 0 ? size : Below(kLargestOffset)) / grain * grain;
    const int64_t length = (Below(Below(3) == 0 ? 600'000 : 10'000) / grain + 1) * grain;
    const int64_t choice = Below(100);
    SCOPED_TRACE(fmt::format("operation {}: {} bytes at {} of {}", choice, length, offset, size));
    if (choice < 35) {
      ASSERT_TRUE(ReadAt(open.fd, offset, length) == Part(file, offset, length));
    } else if (choice < 70) {
      const std::string data = Noise(length);
      WriteAt(open.fd, offset, data);
      Put(file, offset, data);
    } else if (choice < 80) {
      UseMapping(open, offset, std::min(length, size - offset));
    } else if (choice < 85) {
      Copy(opens_[Below(std::ssize(opens_))], open, offset, length);
    } else if (choice < 88) {
      ASSERT_WORKS(ftruncate(open.fd.get(), offset));
      file.bytes.resize(offset);
      file.mtime.reset();
    } else if (choice < 91) {
      constexpr int kPunch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
      ASSERT_WORKS(fallocate(open.fd.get(), kPunch, offset, length));
      Put(file, offset, std::string(Part(file, offset, length).size(), '\0'));
      file.mtime.reset();
    } else {
      UseWhole(open);
    }
    CheckAttributes(StatOf(open.fd), file);
  }

  void UseMapping(const Open& open, int64_t offset, int64_t length) {
    if (length <= 0) return;
    const int64_t skew = offset % kFrameSize;
    const Mapping mapping(open.fd, skew + length, offset - skew);
    ASSERT_TRUE(mapping.Get(skew, length) == Part(*open.file, offset, length));
    const std::string data = Noise(length);
    mapping.Put(skew, data);
    Put(*open.file, offset, data);
  }

  void Copy(const Open& source, const Open& target, off_t to, int64_t length) {
    off_t from = Below(2) == 0 ? to : Below(kLargestOffset);
    if (source.file == target.file && std::abs(from - to) < length) return;
    const std::string data = Part(*source.file, from, length);
    Put(*target.file, to, data);
    EXPECT_EQ(copy_file_range(source.fd.get(), &from, target.fd.get(), &to, length, 0),
              std::ssize(data));
  }

  void UseWhole(const Open& open) {
    ModelFile& file = *open.file;
    const int fd = open.fd.get();
    const int64_t choice = Below(5);
    if (choice == 0) {
      EXPECT_WORKS(fsync(fd));
    } else if (choice == 1) {
      file.mode = 0600 | Below(0200);
      EXPECT_WORKS(fchmod(fd, file.mode));
    } else if (choice == 2) {
      file.mtime = timespec{Below(1'000'000'000), Below(1'000'000'000)};
      EXPECT_WORKS(futimens(fd, std::array{*file.mtime, *file.mtime}.data()));
    } else if (choice == 3) {
      EXPECT_EQ(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED), 0);
    } else {
      ASSERT_TRUE(ReadAt(open.fd, 0, std::ssize(file.bytes) + 1) == file.bytes);
    }
  }

  const std::filesystem::path directory_;
  const std::string common_path_;
  const int number_;
  std::mt19937_64 random_;
  const std::string noise_;
  std::map<std::string, std::shared_ptr<ModelFile>> names_;
  std::vector<Open> opens_;
  Fd common_;
  std::vector<std::string> stripes_;
};

// Returns how many frames the cache had to ask for.
int64_t RunRandomOperations(TestMount& mount) {
  const uint64_t seed = Setting("TRUCE_MODEL_SEED", 1);
  const int64_t steps = Setting("TRUCE_MODEL_STEPS", 1200);
  EXPECT_WORKS(ftruncate(OpenFile(mount / "common", O_WRONLY | O_CREAT).get(),
                         kThreads * kStripesEach * kStripe));
  std::vector<Actor> actors;
  for (int i = 0; i < kThreads; ++i) actors.emplace_back(mount, i, seed);
  int64_t asks = 0;
  for (int half = 0; half < 2 && !testing::Test::HasFailure(); ++half) {
    {
      std::vector<std::jthread> threads;
      for (Actor& actor : actors) threads.emplace_back([&] { actor.Run(steps / 2); });
    }
    asks += mount.Stat("/file/asks");
    mount.Remount();
    for (const Actor& actor : actors) actor.CheckAll();
  }
  return asks;
}

class Model : public Mounted {
 protected:
  Argv Options() const override { return {"--memory", "16M"}; }
};
TRUCE_ON_BOTH_STORES(Model);

TEST_P(Model, RandomOperationsAgreeWithIt) {
  EXPECT_GT(RunRandomOperations(mount()), 0) << "memory was never short";
}

// Only a larger budget has the cache work in strips.
class RoomyModel : public Mounted {
 protected:
  Argv Options() const override { return {"--memory", "256M", "--fixed-cache", "12M"}; }
};
TRUCE_ON_BOTH_STORES(RoomyModel);

TEST_P(RoomyModel, RandomOperationsAgreeWithIt) { RunRandomOperations(mount()); }

// The kernel lets go of a page before it sends the write that it has copied into it.
TEST_P(Model, AWriteIsReadBackThoughItsPageWasUnmappedAndReadMeanwhile) {
  constexpr int64_t kLength = 3 * kFrameSize + 100;
  const Fd file = OpenFile(Path("f"), O_RDWR | O_CREAT);
  WriteAt(file, 0, std::string(4 * kFrameSize, '\0'));
  const Fd other = OpenFile(Path("f"), O_RDWR);
  const std::jthread reader([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) ReadAt(other, 0, kLength);
  });
  // A sync unmaps all of a file that might be mapped.
  const std::jthread unmapper([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) EXPECT_OK(mount().client().Sync());
  });
  for (int round = 0; round < 20'000; ++round) {
    const std::string data(kLength, static_cast<char>(round));
    WriteAt(file, 0, data);
    ASSERT_TRUE(ReadAt(file, 0, kLength) == data) << "round " << round;
  }
}

}  // namespace
}  // namespace truce::test
