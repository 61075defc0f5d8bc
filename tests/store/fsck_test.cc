// Damage to a volume: what readers get, what fsck says, and what a repair leaves.

#include <fstream>
#include <map>
#include <random>

#include "fs/store/volume/check/fsck.h"
#include "fs/store/volume/core/volume.h"
#include "tests/store/store_driver.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using volume::Batch;
using volume::FsckMode;
using volume::Key;
using volume::Table;

void FlipByte(const fs::path& path, int64_t offset) {
  std::fstream file(path, std::ios::in | std::ios::out | std::ios::binary);
  const int byte = file.seekg(offset).get();
  file.seekp(offset).put(static_cast<char>(byte ^ 0x10));
  ASSERT_TRUE(file.flush());
}

class Fsck : public testing::Test {
 protected:
  Fsck() {
    const StoreDriver store(location_);
    directory_ = store.MakeDirectory(kRootNode, "d");
    inner_ = store.MakeDirectory(directory_, "inner");
    large_ = store.MakeFile(directory_, "large", files_["d/large"] = RandomBytes(KiB(400), 1));
    small_ = store.MakeFile(inner_, "small", files_["d/inner/small"] = "small");
    store.MakeFile(kRootNode, "other", files_["other"] = RandomBytes(KiB(20), 2));
    NewNode link = Mine(S_IFLNK);
    link.target = "other";
    Must(store->SetXattr(Must(store->Create(inner_, "link", link)).node, "trusted.a", "b", 0));
  }

  void AddManyFiles() {
    const StoreDriver store(location_);
    for (int i = 0; i < 400; ++i) {
      const std::string name = fmt::format("file {}", i);
      store.MakeFile(kRootNode, name,
                     files_[name] = RandomBytes(Bytes(i % 50 == 0 ? 300'000 : 90), i));
    }
  }

  std::unique_ptr<volume::Index> OpenIndex() const {
    return volume::Index::Open(path_ / "index", {}).value();
  }
  void Tamper(const std::function<void(Batch&)>& change) const {
    Batch batch;
    change(batch);
    const auto index = OpenIndex();
    Must(index->Apply(batch));
    Must(index->Checkpoint());
  }

  // One line for each problem.
  std::string Run(FsckMode mode, bool only_mendable = false) const {
    const auto report = volume::Fsck(path_, mode);
    if (!report.ok()) return std::string(MessageOf(report.status()));
    std::string lines;
    for (const auto& [path, what, remedy] : report->problems) {
      if (!only_mendable || !remedy.empty()) lines += fmt::format("{}: {}\n", path, what);
    }
    return lines;
  }
  std::string Refusal() const { return std::string(MessageOf(OpenStore(location_, {}).status())); }
  void Repair() const {
    EXPECT_NE(Run(FsckMode::kRepair), "");
    EXPECT_EQ(Run(FsckMode::kCheck, /*only_mendable=*/true), "");
  }

  // Fails on a wrong byte. Returns how many of the files could be read.
  size_t CountIntact() const {
    auto opened = OpenStore(location_, {.read_only = true});
    if (!opened.ok()) return 0;
    const StoreDriver store(*std::move(opened));
    size_t intact = 0;
    for (const auto& [path, content] : files_) {
      Result<Entry> entry = Entry{kRootNode};
      for (const fs::path& name : fs::path(path)) {
        if (entry.ok()) entry = store->Lookup(entry->node, name.native());
      }
      if (!entry.ok()) continue;
      const Result<std::string> read = store.Read(entry->node, 0, std::ssize(content) + 1);
      EXPECT_TRUE(read.ok() ? *read == content : read.error() == Errno(EIO)) << path;
      intact += read.ok() ? 1 : 0;
    }
    return intact;
  }

  fs::path LargestIndexFile(std::string_view part_of_name) const {
    fs::path largest;
    for (const fs::path& file : fs::directory_iterator(path_ / "index")) {
      if (file.filename().native().find(part_of_name) == std::string::npos) continue;
      if (largest.empty() || fs::file_size(file) > fs::file_size(largest)) largest = file;
    }
    return largest;
  }
  void Save() const { fs::copy(path_, scratch_ / "saved", fs::copy_options::recursive); }
  void Restore() const {
    fs::remove_all(path_);
    fs::copy(scratch_ / "saved", path_, fs::copy_options::recursive);
  }

  TempDir scratch_;
  fs::path path_ = scratch_ / "volume";
  std::string location_ = "rocksdb:" + path_.string();
  std::map<std::string, std::string> files_;
  NodeId directory_ = 0;
  NodeId inner_ = 0;
  NodeId large_ = 0;
  NodeId small_ = 0;
};

TEST_F(Fsck, ADamagedBlockReadsAsAnErrorAndItsFileIsNamed) {
  EXPECT_OK(Truce({"fsck", location_}));
  FlipByte(path_ / "data", 200'000);
  for (const Argv& command : {Argv{"fsck", location_}, Argv{"fsck", "--repair", location_}}) {
    const ProcessResult result = Truce(command);
    EXPECT_EQ(result.exit_code, 1);
    EXPECT_TRUE(result.out.starts_with("/d/large: data is damaged in 1 of")) << result;
  }
  {
    const StoreDriver store(location_);
    const NodeId file = store.Find("d/large");
    EXPECT_ERRNO(store.Read(file, 199'999, 3), EIO);
    EXPECT_ERRNO(store.Write(file, 199'999, "abc"), EIO) << "it must not get a new checksum";
    EXPECT_EQ(Must(store.Read(file, 0, 196'608)), files_["d/large"].substr(0, 196'608));
    Must(store.Write(file, 0, files_["d/large"]));
  }
  EXPECT_OK(Truce({"fsck", location_}));
}

TEST_F(Fsck, TheCommandTellsDamageFromFailure) {
  Tamper([&](Batch& batch) { batch.Delete(Key(Table::kZone, 0)); });
  EXPECT_EQ(Truce({"fsck", location_}).exit_code, 1);
  EXPECT_OK(Truce({"fsck", "--repair", location_}));
  EXPECT_TRUE(Truce({"fsck", location_})
                  .out.ends_with("4 files, 3 directories, 420 KiB verified: clean\n"));
  EXPECT_EQ(Truce({"fsck", path_}).exit_code, 2);
  EXPECT_EQ(Truce({"fsck", "--repair", location_ + "-missing"}).exit_code, 2);
  EXPECT_FALSE(fs::exists(path_.string() + "-missing"));
}

TEST_F(Fsck, AShortDataFileReadsAsAnError) {
  fs::resize_file(path_ / "data", 410'000);
  EXPECT_EQ(CountIntact(), 2);
  EXPECT_TRUE(Run(FsckMode::kCheck).starts_with("/other: data is damaged"));
}

TEST_F(Fsck, ALostChunkNeverPassesForAHole) {
  Tamper([&](Batch& batch) { batch.Delete(Key(Table::kChunk, large_, 1)); });
  Repair();
  EXPECT_EQ(Run(FsckMode::kCheck), "/d/large: parts of its data are lost\n");
  {
    const StoreDriver store(location_);
    const NodeId file = store.Find("d/large");
    EXPECT_ERRNO(store.Read(file, volume::kChunkSize, 1), EIO);
    EXPECT_EQ(Must(store->Seek(file, 0, Region::kHole)), files_["d/large"].size());
    Must(store->SetAttributes(file, {.size = 0}));
  }
  EXPECT_EQ(Run(FsckMode::kCheck), "");
}

TEST_F(Fsck, WhatHasLostItsNameGoesToLostAndFound) {
  Tamper([&](Batch& batch) {
    const volume::Link link{directory_, S_IFDIR, volume::kFirstPosition, "d"};
    volume::DeleteLink(batch, kRootNode, link);
    volume::PutLink(batch, inner_, {directory_, S_IFDIR, 50, "loop"});
  });
  Repair();
  const StoreDriver store(location_);
  EXPECT_EQ(store.Content(store.Find(fmt::format("lost+found/#{}/inner/small", directory_))),
            "small");
}

TEST_F(Fsck, TheDataOfALostInodeGoesToLostAndFound) {
  Tamper([&](Batch& batch) { batch.Delete(Key(Table::kInode, small_)); });
  EXPECT_NE(Run(FsckMode::kCheck).find("/d/inner/small: has lost its size"), std::string::npos);
  Repair();
  const StoreDriver store(location_);
  EXPECT_EQ(store.Content(store.Find(fmt::format("lost+found/#{}", small_))), "small");
}

TEST_F(Fsck, OneRepairMendsAnyRecordsThatAreMissingOrGarbled) {
  std::vector<std::string> keys;
  OpenIndex()->ScanPastDamage([&](std::string_view key, std::string_view) {
    keys.emplace_back(key);
    return true;
  });
  Save();
  std::mt19937_64 random(1);
  for (size_t round = 0; round < keys.size() + 20; ++round) {
    SCOPED_TRACE(round);
    Restore();
    Tamper([&](Batch& batch) {
      if (round < keys.size()) return batch.Delete(keys[round]);
      for (int i = 0; i < 3; ++i) {
        batch.Delete(keys[random() % keys.size()]);
        batch.Put(keys[random() % keys.size()], RandomBytes(Bytes(11), random()));
      }
    });
    Run(FsckMode::kRepair);
    ASSERT_EQ(Run(FsckMode::kCheck, /*only_mendable=*/true), "");
    EXPECT_GE(CountIntact(), round < keys.size() ? 2 : 0);
    StoreDriver(location_).MakeFile(kRootNode, "new", files_["other"]);
    ASSERT_EQ(Run(FsckMode::kCheck, /*only_mendable=*/true), "");
  }
}

TEST_F(Fsck, ADamagedTableNeverGivesAWrongByteAndMostOfItIsSalvaged) {
  AddManyFiles();
  Save();
  const fs::path table = LargestIndexFile(".sst");
  const auto size = static_cast<int64_t>(fs::file_size(table));
  for (int64_t offset = 100; offset < size * 9 / 10; offset += size / 9) {
    SCOPED_TRACE(offset);
    Restore();
    FlipByte(table, offset);
    CountIntact();
    EXPECT_TRUE(Run(FsckMode::kCheck).starts_with(": the index is damaged"));
    Repair();
    EXPECT_GT(CountIntact(), files_.size() / 4);
    EXPECT_TRUE(fs::exists(path_ / "index.damaged.1"));
    StoreDriver(location_).MakeFile(kRootNode, "new", "text");
  }
}

TEST_F(Fsck, AnIndexWhoseManifestIsDamagedIsRefusedAndThenRebuilt) {
  AddManyFiles();
  Save();
  const fs::path manifest = LargestIndexFile("MANIFEST");
  const std::vector<std::function<void()>> mishaps = {
      [&] { FlipByte(manifest, 20); },
      [&] { fs::remove(path_ / "index/CURRENT"); },
  };
  for (const auto& mishap : mishaps) {
    Restore();
    mishap();
    EXPECT_NE(Refusal().find("truce fsck --repair"), std::string::npos);
    Repair();
    EXPECT_EQ(CountIntact(), files_.size());
  }
}

TEST_F(Fsck, AManifestThatIsCutShortDoesNotOpenAsAnOlderVolume) {
  AddManyFiles();
  Save();
  const fs::path manifest = LargestIndexFile("MANIFEST");
  int rolled_back = 0;
  for (auto size = static_cast<int64_t>(fs::file_size(manifest)) - 5; size > 0; size -= 70) {
    Restore();
    fs::resize_file(manifest, size);
    const std::string refusal = Refusal();
    if (refusal.find("changes that were synced are missing") != std::string::npos) ++rolled_back;
    if (!refusal.empty()) Repair();
    EXPECT_EQ(CountIntact(), files_.size()) << size;
  }
  EXPECT_GT(rolled_back, 0);
}

TEST_F(Fsck, DamageToTheLogDoesNotPassForACrash) {
  {
    const StoreDriver store(location_);
    Must(store->Sync(store.MakeFile(kRootNode, "synced", "text")));
    Save();
  }
  Restore();
  const fs::path log = LargestIndexFile(".log");
  FlipByte(log, static_cast<int64_t>(fs::file_size(log)) - 10);
  EXPECT_NE(Refusal().find("changes that were synced are missing"), std::string::npos);
  Repair();
  EXPECT_EQ(CountIntact(), files_.size());
}

}  // namespace
}  // namespace truce::test
