#include <rocksdb/file_system.h>
#include <unistd.h>

#include <map>
#include <set>

#include "fs/store/volume/volume_store.h"
#include "tests/crash/volatile_store.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using rocksdb::FSDirectory;
using rocksdb::FSWritableFile;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using volume::kBlockSize;
using volume::Run;

// What has been written and not synced. Writes go to the real files, and this takes them back.
class Disk {
 public:
  Disk(fs::path data, Fate& fate) : data_(std::move(data)), fate_(fate) {}

  ~Disk() {
    for (const Run& run : unsynced_blocks) {
      for (int64_t block = run.first; block < run.end(); ++block) {
        if (fate_.Below(2) == 0) Scribble(data_, block * kBlockSize, kBlockSize);
      }
    }
    for (const auto& [path, synced] : synced_sizes) {
      const auto unsynced = static_cast<int64_t>(fs::file_size(path)) - synced;
      if (unsynced <= 0) continue;
      const int64_t kept = fate_.Below(3) == 0 ? unsynced : fate_.Below(unsynced);
      fs::resize_file(path, synced + kept);
      // The pages of a log need not reach the disk in order.
      if (path.ends_with(".log") && kept > 0 && fate_.Below(3) == 0) {
        const int64_t lost = fate_.Below(kept);
        Scribble(path, synced + lost, std::min(kBlockSize, kept - lost));
      }
    }
    for (const std::string& path : unsynced_names) {
      if (fate_.Below(2) == 0) fs::remove(path);
    }
  }

  Fate& fate() { return fate_; }

  // Runs `change`, unless the call is fated to fail.
  IOStatus Call(absl::FunctionRef<IOStatus()> change) {
    const auto lock = fate_.Lock();
    const Errno outcome = fate_.NextCall();
    return outcome.ok() ? change() : StatusOf(outcome);
  }

  static IOStatus StatusOf(Errno error) {
    return error.code() == ENOSPC ? IOStatus::NoSpace("injected") : IOStatus::IOError("injected");
  }

  // Fate's lock guards these.
  std::vector<Run> unsynced_blocks;
  std::map<std::string, int64_t> synced_sizes;
  std::set<std::string> unsynced_names;

 private:
  void Scribble(const fs::path& path, int64_t offset, int64_t size) {
    const std::string junk =
        fate_.Below(2) == 0 ? std::string(size, '\0') : RandomBytes(Bytes(size), offset);
    const Fd file(open(path.c_str(), O_WRONLY | O_CLOEXEC));
    EXPECT_EQ(pwrite(file.get(), junk.data(), size, offset), size);
  }

  const fs::path data_;
  Fate& fate_;
};

class VolatileData final : public volume::DataFile {
 public:
  VolatileData(std::unique_ptr<DataFile> inner, Disk& disk)
      : inner_(std::move(inner)), disk_(disk) {}

  Errno Read(int64_t address, Buffers buffers) override { return inner_->Read(address, buffers); }

  Errno Write(int64_t address, Buffers buffers) override {
    const auto lock = disk_.fate().Lock();
    TRUCE_TRY(disk_.fate().NextCall());
    disk_.unsynced_blocks.push_back({address, SizeOf(buffers) / kBlockSize});
    return inner_->Write(address, buffers);
  }

  Errno Sync() override {
    const auto lock = disk_.fate().Lock();
    if (failure_.ok() && !disk_.unsynced_blocks.empty()) failure_ = disk_.fate().NextCall();
    if (failure_.ok()) disk_.unsynced_blocks.clear();
    return failure_;
  }

  // Both take effect at once, which is the worst case.
  void Punch(Run run) override {
    const auto lock = disk_.fate().Lock();
    if (disk_.fate().NextCall().ok()) inner_->Punch(run);
  }
  void CutAt(int64_t address) override {
    const auto lock = disk_.fate().Lock();
    if (disk_.fate().NextCall().ok()) inner_->CutAt(address);
  }

  bool direct() const override { return inner_->direct(); }

 private:
  const std::unique_ptr<DataFile> inner_;
  Disk& disk_;
  Errno failure_;
};

class VolatileFile final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  VolatileFile(std::unique_ptr<FSWritableFile> inner, std::string path, Disk& disk)
      : FSWritableFileOwnerWrapper(std::move(inner)), path_(std::move(path)), disk_(disk) {}

  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  IODebugContext* debug) override {
    Fate& fate = disk_.fate();
    const auto lock = fate.Lock();
    const Errno outcome = fate.NextCall();
    if (outcome.ok()) return target()->Append(bytes, options, debug);
    if (!fate.power_is_gone() && !bytes.empty()) {
      const auto part = static_cast<size_t>(fate.Below(static_cast<int64_t>(bytes.size())));
      target()->Append({bytes.data(), part}, options, debug).PermitUncheckedError();
    }
    return Disk::StatusOf(outcome);
  }
  IOStatus PositionedAppend(const rocksdb::Slice& bytes, uint64_t offset, const IOOptions& options,
                            IODebugContext* debug) override {
    return disk_.Call([&] { return target()->PositionedAppend(bytes, offset, options, debug); });
  }
  IOStatus Sync(const IOOptions&, IODebugContext*) override {
    return disk_.Call([&] {
      if (const auto known = disk_.synced_sizes.find(path_); known != disk_.synced_sizes.end()) {
        known->second = static_cast<int64_t>(fs::file_size(path_));
      }
      return IOStatus::OK();
    });
  }

  using FSWritableFileOwnerWrapper::Append;
  using FSWritableFileOwnerWrapper::PositionedAppend;

 private:
  const std::string path_;
  Disk& disk_;
};

class VolatileNames final : public FSDirectory {
 public:
  explicit VolatileNames(Disk& disk) : disk_(disk) {}

  IOStatus Fsync(const IOOptions&, IODebugContext*) override {
    return disk_.Call([&] {
      disk_.unsynced_names.clear();
      return IOStatus::OK();
    });
  }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

 private:
  Disk& disk_;
};

class VolatileFiles final : public rocksdb::FileSystemWrapper {
 public:
  explicit VolatileFiles(Disk& disk) : FileSystemWrapper(Default()), disk_(disk) {}

  const char* Name() const override { return "VolatileFiles"; }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<FSWritableFile>* result,
                           IODebugContext* debug) override {
    return disk_.Call([&] {
      IOStatus status = target()->NewWritableFile(path, options, result, debug);
      if (!status.ok()) return status;
      *result = std::make_unique<VolatileFile>(std::move(*result), path, disk_);
      disk_.synced_sizes[path] = 0;
      disk_.unsynced_names.insert(path);
      return status;
    });
  }
  IOStatus NewDirectory(const std::string&, const IOOptions&, std::unique_ptr<FSDirectory>* result,
                        IODebugContext*) override {
    *result = std::make_unique<VolatileNames>(disk_);
    return IOStatus::OK();
  }
  IOStatus DeleteFile(const std::string& path, const IOOptions& options,
                      IODebugContext* debug) override {
    return disk_.Call([&] {
      disk_.synced_sizes.erase(path);
      return target()->DeleteFile(path, options, debug);
    });
  }
  // As on a journaling filesystem, the names that were made before a rename survive if it does.
  IOStatus RenameFile(const std::string& from, const std::string& to, const IOOptions& options,
                      IODebugContext* debug) override {
    return disk_.Call([&] {
      disk_.unsynced_names.clear();
      disk_.synced_sizes.erase(to);
      if (auto moved = disk_.synced_sizes.extract(from)) disk_.synced_sizes[to] = moved.mapped();
      return target()->RenameFile(from, to, options, debug);
    });
  }

 private:
  Disk& disk_;
};

// The store goes first, and then the disk loses what it may.
struct Machine {
  Machine(const fs::path& path, Fate& fate) : disk(path / "data", fate) {}

  Disk disk;
  std::unique_ptr<Store> store;
};

}  // namespace

std::shared_ptr<Store> OpenVolatileVolume(const fs::path& path, const StoreOptions& options,
                                          Fate& fate) {
  const auto machine = std::make_shared<Machine>(path, fate);
  const volume::Storage storage = {.index_files = std::make_shared<VolatileFiles>(machine->disk),
                                   .wrap_data = [&](std::unique_ptr<volume::DataFile> data) {
                                     return std::make_unique<VolatileData>(std::move(data),
                                                                           machine->disk);
                                   }};
  auto store = volume::VolumeStore::Make(path, options, storage);
  if (!store.ok()) return nullptr;
  machine->store = *std::move(store);
  return {machine, machine->store.get()};
}

}  // namespace truce::test
