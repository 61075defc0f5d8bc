#include "tests/crash/workload.h"

#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <random>
#include <thread>

#include "base/fd.h"
#include "fs/store/volume/check/fsck.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using Change = EditedFile::Change;

constexpr int kWorkers = 3;
constexpr int kFiles = 3;  // Of each kind, for each worker.
constexpr int64_t kLargestOffset = 700'000;

bool WriteAt(const Fd& file, const std::string& data, int64_t offset) {
  return pwrite(file.get(), data.data(), data.size(), offset) == std::ssize(data);
}

bool SyncPath(const fs::path& path) {
  return fsync(Fd(open(path.c_str(), O_RDONLY | O_CLOEXEC)).get()) == 0;
}

std::string Named(const char* kind, int64_t number) { return fmt::format("{}{}", kind, number); }

}  // namespace

class Workload::Worker {
 public:
  Worker(std::string name, uint64_t seed) : name_(std::move(name)), random_(seed) {}

  void Run(const Setting& setting) {
    power_is_gone_ = setting.power_is_gone;
    directory_ = setting.mountpoint / name_;
    mkdir(directory_.c_str(), 0755);
    home_is_durable_ = SyncPath(setting.mountpoint);
    while (!setting.should_stop()) {
      const int64_t file = Below(kFiles);
      const int64_t step = Below(100);
      if (step < 45) {
        Edit(file);
      } else if (step < 57) {
        SyncEdited(file);
      } else if (step < 75) {
        Replace(file);
      } else if (step < 78) {
        replaced_[file].Note(std::nullopt,
                             unlink((directory_ / Named("replaced", file)).c_str()) != 0);
      } else if (step < 97) {
        Churn();
      } else if (setting.sync_all()) {
        AcknowledgeAll();
      }
    }
    open_ = {};
    nameless_.Reset();
  }

  void Check(const Reader& read) {
    const auto check = [&]<typename File>(File& file, const fs::path& path) {
      const Content found = read(path);
      EXPECT_EQ(file.Objection(found), "") << path;
      file = File(found);
    };
    for (int i = 0; i < kFiles; ++i) {
      check(edited_[i], fs::path(name_) / Named("edited", i));
      check(replaced_[i], fs::path(name_) / Named("replaced", i));
    }
  }

  int64_t acknowledgements() const { return acknowledgements_; }

 private:
  int64_t Below(int64_t limit) { return static_cast<int64_t>(random_() % limit); }

  std::string SomeData() {
    constexpr std::array<int64_t, 4> kLimits = {2000, 20'000, 150'000, 500'000};
    const int64_t size = 1 + Below(kLimits[Below(kLimits.size())]);
    std::string data = RandomBytes(Bytes(size), random_());
    // Half of it compresses.
    if (Below(2) == 0) std::fill(data.begin() + size / 4, data.end(), data.front());
    return data;
  }

  void Edit(int64_t number) {
    Fd& file = open_[number];
    if (!file.valid()) {
      file.Reset(
          open((directory_ / Named("edited", number)).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644));
      if (!file.valid()) return;
    }
    Change change{.offset = Below(kLargestOffset) & (Below(2) == 0 ? ~int64_t{0} : ~int64_t{4095})};
    if (const int64_t choice = Below(10); choice == 0) {
      change.kind = Change::Kind::kResize;
      change.failed = ftruncate(file.get(), change.offset) != 0;
    } else if (choice == 1) {
      change.kind = Change::Kind::kPunch;
      change.data.resize(1 + Below(200'000));
      change.failed = fallocate(file.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                change.offset, std::ssize(change.data)) != 0;
    } else {
      if (choice < 5) change.offset = std::min(edited_[number].size(), kLargestOffset);
      change.data = SomeData();
      change.failed = !WriteAt(file, change.data, change.offset);
    }
    edited_[number].Note(std::move(change));
  }

  void SyncEdited(int64_t number) {
    const int file = open_[number].get();
    const bool synced = (Below(2) == 0 ? fsync(file) : fdatasync(file)) == 0;
    if (synced && SyncHome()) Acknowledge(edited_[number]);
    if (Below(4) == 0) open_[number].Reset();
  }

  // Half the time there is no fsync before the rename, and still no torn file is allowed.
  void Replace(int64_t number) {
    const fs::path draft = directory_ / "draft";
    const std::string data = SomeData();
    unlink(draft.c_str());
    Fd file(open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644));
    const bool careful = Below(2) == 0;
    if (!WriteAt(file, data, 0) || (careful && fsync(file.get()) != 0)) return;
    if (Below(2) == 0 && close(file.Release()) != 0) return;
    const bool failed =
        rename(draft.c_str(), (directory_ / Named("replaced", number)).c_str()) != 0;
    replaced_[number].Note(data, failed);
    if (!failed && careful && SyncHome()) Acknowledge(replaced_[number]);
  }

  // Nobody checks what these do, but fsck has to find the volume in order after them.
  void Churn() {
    const fs::path a = directory_ / Named("directory", Below(3));
    const fs::path b = directory_ / Named("directory", Below(3));
    const fs::path file = a / Named("file", Below(4));
    const fs::path other = b / Named("file", Below(4));
    std::error_code ignored;
    mkdir(a.c_str(), 0755);
    nameless_.Reset(open(file.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
    WriteAt(nameless_, SomeData(), 0);
    // Large enough to fill a volume's memtable every few calls.
    const std::string value = RandomBytes(Bytes(Below(30'000)), random_());
    fsetxattr(nameless_.get(), "user.value", value.data(), value.size(), 0);
    if (Below(2) == 0) fs::create_hard_link(file, other, ignored);
    if (Below(2) == 0) fs::remove(file, ignored);
    if (Below(4) == 0) fs::create_symlink("nowhere", a / "link", ignored);
    if (Below(4) == 0) fs::rename(a, b / "inner", ignored);
    if (Below(6) == 0) fs::remove_all(b, ignored);
  }

  bool SyncHome() const { return home_is_durable_ && SyncPath(directory_); }

  void Acknowledge(auto& file) {
    if (power_is_gone_()) return;
    file.Acknowledge();
    ++acknowledgements_;
  }

  void AcknowledgeAll() {
    for (int i = 0; i < kFiles; ++i) {
      if (open_[i].valid()) Acknowledge(edited_[i]);
      Acknowledge(replaced_[i]);
    }
  }

  const std::string name_;
  std::mt19937_64 random_;
  std::function<bool()> power_is_gone_;
  fs::path directory_;
  bool home_is_durable_ = false;
  std::array<EditedFile, kFiles> edited_;
  std::array<ReplacedFile, kFiles> replaced_;
  std::array<Fd, kFiles> open_;
  Fd nameless_;  // Often open while it has no name.
  int64_t acknowledgements_ = 0;
};

Workload::Workload(uint64_t seed) {
  for (int i = 0; i < kWorkers; ++i) {
    workers_.push_back(std::make_unique<Worker>(Named("worker", i), seed * kWorkers + i));
  }
}

Workload::~Workload() = default;

void Workload::Run(const Setting& setting) {
  std::vector<std::jthread> threads;
  for (const auto& worker : workers_) threads.emplace_back(&Worker::Run, worker.get(), setting);
}

void Workload::Check(const Reader& read) {
  for (const auto& worker : workers_) worker->Check(read);
}

int64_t Workload::acknowledgements() const {
  int64_t count = 0;
  for (const auto& worker : workers_) count += worker->acknowledgements();
  return count;
}

Workload::Reader ReaderOfDirectory(const fs::path& root) {
  return [root](const fs::path& path) {
    Content content = ReadWholeFile(root / path);
    const int error = errno;
    if (!content && error != ENOENT) ADD_FAILURE() << path << ": " << ErrnoText(error);
    return content;
  };
}

void ExpectCleanVolume(const fs::path& path) {
  const auto report = volume::Fsck(path, volume::FsckMode::kCheck);
  ASSERT_OK(report);
  for (const auto& problem : report->problems) {
    ADD_FAILURE() << "fsck: " << problem.path << ": " << problem.what;
  }
}

int64_t Knob(const char* variable, int64_t otherwise) {
  const char* text = std::getenv(variable);
  return text != nullptr ? std::stoll(text) : otherwise;
}

}  // namespace truce::test
