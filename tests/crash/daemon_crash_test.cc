// The real daemon, killed, on a disk that stops, and on a disk that fills.

#include <unistd.h>

#include <csignal>
#include <random>
#include <thread>

#include "base/fd.h"
#include "tests/crash/workload.h"
#include "tests/store/store_driver.h"
#include "tests/support/test_mount.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

std::string StoreOn(const ScratchFilesystem& disk, StoreType type) {
  const fs::path path = disk.path() / "store";
  fs::create_directory(path);
  return (type == StoreType::kRocksDb ? "rocksdb:" : "") + path.string();
}

class Crash : public testing::TestWithParam<StoreType> {
 protected:
  // In each round `crash` ends the daemon at a random moment of the workload, and `reboot` follows.
  void Rounds(TestMount& mount, int64_t rounds, const std::function<void()>& crash,
              const std::function<void()>& reboot) {
    const int64_t seed = Knob("TRUCE_FIRST_SEED", 0);
    std::mt19937_64 random(seed);
    Workload workload(seed);
    for (int64_t round = 0; round < rounds && !HasFailure(); ++round) {
      SCOPED_TRACE(fmt::format("round {}", round));
      // Some rounds last long enough for the background to commit and to free space.
      const std::chrono::milliseconds life(random() % (round % 8 == 7 ? 2500 : 300));
      std::atomic<bool> crashed = false;
      std::jthread programs([&] {
        workload.Run({.mountpoint = mount.path(),
                      .sync_all =
                          [&] {
                            return Truce({"sync", mount.path()}).ok();
                          },
                      .should_stop = [&] { return crashed.load(); },
                      .power_is_gone = [&] { return power_is_gone_.load(); }});
      });
      std::this_thread::sleep_for(life);
      crash();
      crashed = true;
      programs.join();
      reboot();
      power_is_gone_ = false;
      if (GetParam() == StoreType::kRocksDb) ExpectCleanVolume(mount.store_path());
      mount.Mount();
      workload.Check(ReaderOfDirectory(mount.path()));
    }
    fmt::print("{} rounds, {} acknowledgements checked\n", rounds, workload.acknowledgements());
    EXPECT_GT(workload.acknowledgements(), 0);
  }

  std::atomic<bool> power_is_gone_ = false;
};

TEST_P(Crash, KillingTheDaemonLosesNothingAcknowledged) {
  TRUCE_NEEDS_FUSE();
  TestMount mount(GetParam(), {"--memory", "32M"});
  Rounds(
      mount, Knob("TRUCE_KILL_ROUNDS", 8), [&] { mount.Kill(SIGKILL); }, [] {});
}

// This holds the stores' own system calls to account, which a simulation above them cannot.
TEST_P(Crash, StoppingTheFilesystemUnderTheStoreLosesNothingAcknowledged) {
  TRUCE_NEEDS_FUSE();
  TRUCE_NEEDS_ROOT();
  TRUCE_SKIP_UNLESS(fs::exists("/dev/loop-control"), "needs loop devices");
  const ScratchFilesystem disk("ext4", MiB(512));
  TestMount mount(StoreOn(disk, GetParam()), {"--memory", "32M"});
  ASSERT_OK(Shell(fmt::format("sync -f '{}'", disk.path().string())));
  const auto crash = [&] {
    // ext4 reports success for some syncs that are under way, which a machine without power cannot.
    power_is_gone_ = true;
    disk.CutPower();
    mount.Kill(SIGKILL);
  };
  Rounds(mount, Knob("TRUCE_SHUTDOWN_ROUNDS", 5), crash, [&] { disk.Remount(); });
}

INSTANTIATE_TEST_SUITE_P(Stores, Crash, BothStores(), testing::PrintToStringParamName());

class FullDisk : public testing::TestWithParam<std::tuple<StoreType, std::string>> {
 protected:
  void SetUp() override {
    TRUCE_NEEDS_FUSE();
    TRUCE_NEEDS_ROOT();
    const auto& [type, filesystem] = GetParam();
    TRUCE_SKIP_UNLESS(filesystem != "ext4" || fs::exists("/dev/loop-control"),
                      "needs loop devices");
    disk_.emplace(filesystem, MiB(40));
    mount_.emplace(StoreOn(*disk_, type), Argv{"--memory", "32M"});
  }

  // The error that write, fsync or close gave, or 0.
  static int Save(const fs::path& path, const std::string& data) {
    Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
    if (!file.valid()) return errno;
    for (size_t done = 0; done < data.size();) {
      const ssize_t put = write(file.get(), &data[done], data.size() - done);
      if (put < 0) return errno;
      done += put;
    }
    return fsync(file.get()) == 0 && close(file.Release()) == 0 ? 0 : errno;
  }

  // Saves files of that size until one fails.
  void Fill(Bytes size) {
    while (true) {
      const int error =
          Save(*mount_ / std::to_string(saved_.size()), RandomBytes(size, saved_.size()));
      if (error == 0) {
        saved_.push_back(size);
        continue;
      }
      EXPECT_EQ(error, ENOSPC) << ErrnoText(error);
      unlink((*mount_ / std::to_string(saved_.size())).c_str());
      return;
    }
  }

  void CrashAndCheck() {
    mount_->Kill(SIGKILL);
    if (std::get<0>(GetParam()) == StoreType::kRocksDb) ExpectCleanVolume(mount_->store_path());
    mount_->Mount();
    for (size_t i = 0; i < saved_.size(); ++i) {
      EXPECT_TRUE(ReadFile(*mount_ / std::to_string(i)) == RandomBytes(saved_[i], i)) << i;
    }
  }

  void ExpectThatDeletingMakesRoom() {
    fs::resize_file(*mount_ / "0", 1'000'001);
    for (const fs::path& file : fs::directory_iterator(mount_->path())) fs::remove(file);
    ASSERT_OK(Truce({"sync", mount_->path()}));
    EXPECT_EQ(Save(*mount_ / "after", RandomBytes(MiB(6), 1)), 0);
  }

  std::optional<ScratchFilesystem> disk_;
  std::optional<TestMount> mount_;
  std::vector<Bytes> saved_;
};

TEST_P(FullDisk, WritersGetEnospcAndItRemountsAndFilesCanBeDeleted) {
  for (const Bytes size : {MiB(3), Bytes(100'001), Bytes(1500)}) Fill(size);
  EXPECT_GE(saved_.size(), 7);
  CrashAndCheck();
  mount_->Remount();
  ExpectThatDeletingMakesRoom();
}

TEST_P(FullDisk, TheSameHoldsWhenAnotherProgramFillsTheDisk) {
  for (int i = 0; i < 6; ++i) {
    saved_.push_back(MiB(3));
    ASSERT_EQ(Save(*mount_ / std::to_string(i), RandomBytes(MiB(3), i)), 0);
  }
  EXPECT_EQ(Save(disk_->path() / "other", std::string(MiB(40).count(), 'x')), ENOSPC);
  Fill(Bytes(100'001));
  CrashAndCheck();
  ExpectThatDeletingMakesRoom();
}

INSTANTIATE_TEST_SUITE_P(Stores, FullDisk,
                         testing::Combine(BothStores(), testing::Values("tmpfs", "ext4")),
                         [](const auto& run) {
                           return testing::PrintToString(std::get<0>(run.param)) + "On_" +
                                  std::get<1>(run.param);
                         });

}  // namespace
}  // namespace truce::test
