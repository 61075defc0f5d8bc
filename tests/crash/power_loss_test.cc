// Simulated power loss and storage errors, under the real cache, filesystem and kernel.

#include <spdlog/spdlog.h>
#include <sys/prctl.h>

#include <thread>

#include "fs/mount.h"
#include "tests/crash/volatile_store.h"
#include "tests/crash/workload.h"
#include "tests/store/store_driver.h"
#include "tests/support/test_mount.h"
#include "vmarb/core/pageout.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;

// Each seed loses power twice, so that recovery is cut short too.
constexpr int kLives = 2;
constexpr int64_t kMostCalls = 600;
// A volume that has failed makes no more calls, so the power would never go.
constexpr int kMostSteps = 600;

class NoPrograms final : public Pool {
 public:
  std::optional<Instant> OldestAccess() override { return std::nullopt; }
  ReclaimResult Reclaim(const ReclaimRequest&) override { return {}; }
  void RefillInactive() override {}
};

// As the daemon has it, with the smallest budget.
struct Pools {
  ~Pools() { broker.Shutdown(); }

  FrameBroker broker{{.budget = ToFrames(kSmallestBudget)}};
  FileCache cache{broker};
  NoPrograms programs;
  Pageout pageout{broker, cache, programs};
  std::jthread pageout_thread{[this] { pageout.Run(); }};
};

Content ReadFrom(const StoreDriver& store, const fs::path& path) {
  NodeId node = kRootNode;
  for (const fs::path& name : path) {
    const Result<Entry> entry = store->Lookup(node, name.native());
    if (entry.error().code() == ENOENT) return std::nullopt;
    node = Must(entry).node;
  }
  return store.Content(node);
}

class PowerLoss : public testing::TestWithParam<StoreType> {
 protected:
  void RunUntilThePowerGoes(Workload& workload, uint64_t seed) {
    Fate fate(seed, kMostCalls);
    // So little memory that RocksDB flushes and compacts all the time.
    const StoreOptions options = {.compression = static_cast<Compression>(seed % 3),
                                  .memory = KiB(512)};
    const std::shared_ptr<Store> store = GetParam() == StoreType::kDirectory
                                             ? OpenVolatileDirectory(path_, fate)
                                             : OpenVolatileVolume(path_, options, fate);
    if (store == nullptr) return;
    auto mount = Mount::Start(pools_.cache, *store, {.mountpoint = mountpoint_, .source = "test"});
    ASSERT_OK(mount);
    std::atomic<int> steps = 0;
    workload.Run({.mountpoint = mountpoint_,
                  .sync_all = [&] { return (*mount)->Sync().ok(); },
                  .should_stop = [&] { return fate.power_is_gone() || ++steps > kMostSteps; }});
    fate.CutPower();
    (*mount)->Close().IgnoreError();
  }

  void Check(Workload& workload) {
    if (GetParam() == StoreType::kDirectory) return workload.Check(ReaderOfDirectory(path_));
    if (!fs::exists(path_ / "FORMAT")) {  // Its creation was cut short.
      return workload.Check([](const fs::path&) { return Content(); });
    }
    ExpectCleanVolume(path_);
    // Read-only, so that the next life has to do the recovery.
    const StoreDriver store("rocksdb:" + path_.string(), {.read_only = true});
    workload.Check([&](const fs::path& path) { return ReadFrom(store, path); });
  }

  TempDir scratch_;
  fs::path path_ = scratch_ / "store";
  fs::path mountpoint_ = scratch_.MakeDir("mnt");
  Pools pools_;
};

TEST_P(PowerLoss, LosesNothingAcknowledged) {
  TRUCE_NEEDS_FUSE();
  spdlog::set_level(spdlog::level::off);
  // A core dump would wait for ever for the threads that are using our own mount.
  prctl(PR_SET_DUMPABLE, 0);
  const int64_t first = Knob("TRUCE_FIRST_SEED", 0);
  const int64_t seeds = Knob("TRUCE_POWER_SEEDS", 15);
  int64_t acknowledgements = 0;
  for (int64_t seed = first; seed < first + seeds && !HasFailure(); ++seed) {
    SCOPED_TRACE(fmt::format("TRUCE_FIRST_SEED={}", seed));
    fs::remove_all(path_);
    fs::create_directory(path_);
    Workload workload(seed);
    for (int life = 0; life < kLives; ++life) {
      RunUntilThePowerGoes(workload, seed * kLives + life);
      Check(workload);
    }
    if (GetParam() == StoreType::kRocksDb) {
      Must(StoreDriver("rocksdb:" + path_.string())->SyncAll());
      Check(workload);
    }
    acknowledgements += workload.acknowledgements();
  }
  fmt::print("{} seeds, {} acknowledgements checked\n", seeds, acknowledgements);
  EXPECT_GE(acknowledgements, seeds - 1);
}

INSTANTIATE_TEST_SUITE_P(Stores, PowerLoss, BothStores(), testing::PrintToStringParamName());

TEST(Expectation, AllowsOnlyWhatWasAcknowledgedOrWrittenSince) {
  EditedFile file("old");
  file.Note({.offset = 0, .data = "abcd"});
  file.Acknowledge();
  file.Note({.offset = 3, .data = "XY"});
  for (const std::string& fine : {std::string("abcd"), {"abcXY"}, std::string("abcd\0", 5)}) {
    EXPECT_EQ(file.Objection(fine), "");
  }
  for (const Content& wrong :
       {Content(), {"abc"}, {"obcd"}, {"abcXYZ"}, {std::string("abc\0", 4)}}) {
    EXPECT_NE(file.Objection(wrong), "");
  }

  ReplacedFile name("one");
  name.Note("two", /*failed=*/false);
  EXPECT_EQ(name.Objection("one"), "");
  name.Acknowledge();
  for (const Content& wrong : {Content(), {"one"}, {""}}) EXPECT_NE(name.Objection(wrong), "");
}

}  // namespace
}  // namespace truce::test
