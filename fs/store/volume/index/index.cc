#include "fs/store/volume/index/index.h"

#include <rocksdb/cache.h>
#include <rocksdb/db.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>
#include <rocksdb/version.h>
#include <rocksdb/write_buffer_manager.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <atomic>
#include <memory>
#include <thread>
#include <utility>

#include "fs/store/volume/index/index_files.h"
#include "fs/store/volume/index/watermark.h"

#if ROCKSDB_MAJOR >= 8
#include <rocksdb/advanced_cache.h>
#endif

namespace truce::volume {
namespace {

constexpr Bytes kWriteBuffer = KiB(256);
constexpr Bytes kReadAhead = KiB(64);
// The log's buffer, and those of one flush and one compaction, which RocksDB does not report.
constexpr Bytes kFileBuffers = kWriteBuffer * 4;
constexpr int kOpenTables = 96;
constexpr Duration kStallPause = std::chrono::microseconds(500);
constexpr Duration kResumePause = std::chrono::milliseconds(250);

// RocksDB would otherwise keep a growing LOG file in the volume. Errors reach us as statuses.
class NoLog final : public rocksdb::Logger {
 public:
  NoLog() : Logger(rocksdb::InfoLogLevel::FATAL_LEVEL) {}
  using Logger::Logv;
  void Logv(const char*, va_list) override {}
};

// What DB::Open fills in. Taking it leaves it null.
#if ROCKSDB_MAJOR >= 10
using OpenedDatabase = std::unique_ptr<rocksdb::DB>;
#else
using OpenedDatabase = rocksdb::DB*;
#endif
std::unique_ptr<rocksdb::DB> Own(OpenedDatabase& opened) {
  return std::unique_ptr<rocksdb::DB>(std::exchange(opened, nullptr));
}

rocksdb::BlockBasedTableOptions TableOptions(std::shared_ptr<rocksdb::Cache> cache) {
  rocksdb::BlockBasedTableOptions table;
  table.format_version = 5;
  table.checksum = rocksdb::kXXH3;
  table.block_cache = std::move(cache);
  table.block_size = KiB(8).count();
  table.max_auto_readahead_size = kReadAhead.count();
  table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(10));
  // Indexes and filters come in small parts, through the cache, so that no size of volume needs
  // more memory.
  table.cache_index_and_filter_blocks = true;
  table.index_type = rocksdb::BlockBasedTableOptions::kTwoLevelIndexSearch;
  table.partition_filters = true;
  return table;
}

rocksdb::Options OptionsFor(const IndexOptions& wanted, std::shared_ptr<rocksdb::Cache> cache,
                            Bytes memtable) {
  rocksdb::Options options;
  options.create_if_missing = wanted.create;
  options.info_log = std::make_shared<NoLog>();
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;

  options.manual_wal_flush = true;
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kPointInTimeRecovery;
  options.max_bgerror_resume_count = 0;
  options.allow_fallocate = false;
  options.max_manifest_file_size = MiB(1).count();
  options.use_direct_reads = wanted.data != nullptr && wanted.data->direct();
  options.use_direct_io_for_flush_and_compaction = options.use_direct_reads;
  options.writable_file_max_buffer_size = kWriteBuffer.count();
  options.compaction_readahead_size = kReadAhead.count();
  options.max_open_files = kOpenTables;
  options.table_cache_numshardbits = 0;
  options.max_file_opening_threads = 1;

  options.write_buffer_size = memtable.count();
  options.arena_block_size = KiB(64).count();
  options.max_write_buffer_number = 2;
  options.memtable_whole_key_filtering = true;
  options.memtable_prefix_bloom_size_ratio = 0.02;
  // The manager is only for measuring memory: the two memtables never reach this limit.
  options.write_buffer_manager =
      std::make_shared<rocksdb::WriteBufferManager>(8 * memtable.count());
  options.allow_concurrent_memtable_write = false;

  options.compression = rocksdb::kLZ4Compression;
  options.level_compaction_dynamic_level_bytes = true;
  options.max_bytes_for_level_base = std::max(memtable * 2, MiB(4)).count();
  options.target_file_size_base = MiB(8).count();
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(TableOptions(std::move(cache))));
  return options;
}

// The first key after all that start with `prefix`, which begins with a table's letter.
std::string EndOf(std::string_view prefix) {
  std::string end(prefix.substr(0, prefix.find_last_not_of('\xff') + 1));
  ++end.back();
  return end;
}

class RocksIndex final : public Index {
 public:
  explicit RocksIndex(const IndexOptions& wanted)
      : memtable_(std::clamp(wanted.memory / 5, KiB(64), MiB(8))),
        cache_(rocksdb::NewLRUCache(
            std::max(wanted.memory - memtable_ * 2 - kFileBuffers, KiB(512)).count(),
            wanted.memory >= MiB(16) ? 2 : 0)),
        env_(rocksdb::NewCompositeEnv(
            MakeIndexFiles(wanted.files, wanted.data, wanted.headroom, failure_, backlog_))),
        options_(OptionsFor(wanted, cache_, memtable_)) {
    options_.env = env_.get();
  }

  const rocksdb::Options& options() const { return options_; }

  // Opening for writing deletes the files that the recovered state does not need. So first open
  // read-only, and check that state against the watermark.
  rocksdb::Status Start(const std::string& path, const IndexOptions& wanted) {
    OpenedDatabase db = nullptr;
    if (!wanted.create) {
      if (rocksdb::Status status = rocksdb::DB::OpenForReadOnly(options_, path, &db);
          !status.ok()) {
        return status;
      }
      db_ = Own(db);
      if (db_->GetLatestSequenceNumber() < Watermark::Read(path)) {
        return rocksdb::Status::Corruption("changes that were synced are missing");
      }
      if (wanted.read_only) return rocksdb::Status::OK();
      db_.reset();
    }
    if (rocksdb::Status status = rocksdb::DB::Open(options_, path, &db); !status.ok())
      return status;
    db_ = Own(db);
    watermark_ = Watermark(path);
    return rocksdb::Status::OK();
  }

  Result<std::string> Get(std::string_view key) override {
    std::string value;
    const rocksdb::Status status = db_->Get({}, key, &value);
    if (status.IsNotFound()) return Errno(ENOENT);
    TRUCE_TRY(NoteRead(status));
    return value;
  }

  Errno Scan(std::string_view prefix, std::string_view from, RecordVisitor visit) override {
    const std::string end = EndOf(prefix);
    const rocksdb::Slice upper(end);
    rocksdb::ReadOptions read;
    read.iterate_upper_bound = &upper;
    const std::unique_ptr<rocksdb::Iterator> at(db_->NewIterator(read));
    at->Seek(std::max(prefix, from));
    while (at->Valid() && visit(at->key().ToStringView(), at->value().ToStringView())) at->Next();
    return NoteRead(at->status());
  }

  Result<std::string> KeyBefore(std::string_view prefix, std::string_view before) override {
    const rocksdb::Slice lower(prefix);
    const rocksdb::Slice upper(before);
    rocksdb::ReadOptions read;
    read.iterate_lower_bound = &lower;
    read.iterate_upper_bound = &upper;
    const std::unique_ptr<rocksdb::Iterator> at(db_->NewIterator(read));
    at->SeekToLast();
    TRUCE_TRY(NoteRead(at->status()));
    if (!at->Valid()) return Errno(ENOENT);
    return at->key().ToString();
  }

  void ScanPastDamage(RecordVisitor visit) override {
    std::string last;
    for (std::optional<std::string> from = ""; from; from = FirstReadableAfter(last)) {
      const std::unique_ptr<rocksdb::Iterator> at(db_->NewIterator({}));
      last = *from;
      for (at->Seek(*from); at->Valid(); at->Next()) {
        last = at->key().ToStringView();
        if (!visit(last, at->value().ToStringView())) return;
      }
      if (at->status().ok()) break;
    }
  }

  absl::Status Verify() override {
    const rocksdb::Status status = db_->VerifyChecksum();
    return status.ok() ? absl::OkStatus() : absl::DataLossError(status.ToString());
  }

  Errno Apply(const Batch& batch) override {
    TRUCE_TRY(backlog_.Drain());
    TRUCE_TRY(failure_.get());
    rocksdb::WriteBatch changes;
    for (const auto& [key, value] : batch.changes) {
      TRUCE_TRY(failure_.Note(value ? changes.Put(key, *value) : changes.Delete(key)));
    }
    rocksdb::Status status = Write(changes);
    // A table or the manifest has met a full disk, and RocksDB has refused the batch as a whole.
    if (IsPassingLackOfSpace(status) && TryToResume()) status = Write(changes);
    return IsPassingLackOfSpace(status) ? Errno(ENOSPC) : failure_.Note(status);
  }

  Errno Sync() override {
    const uint64_t refusals = backlog_.refusals();
    TRUCE_TRY(backlog_.Drain());
    TRUCE_TRY(failure_.get());
    const uint64_t reached = db_->GetLatestSequenceNumber();
    TRUCE_TRY(failure_.Note(db_->FlushWAL(/*sync=*/true)));
    if (backlog_.refusals() != refusals) return Errno(ENOSPC);
    watermark_.Record(reached);
    return kOk;
  }

  Errno Checkpoint() override {
    TRUCE_TRY(Sync());
    rocksdb::FlushOptions flush;
    flush.allow_write_stall = true;
    const rocksdb::Status status = db_->Flush(flush);
    return IsPassingLackOfSpace(status) ? Errno(ENOSPC) : failure_.Note(status);
  }

  Errno failure() const override { return failure_.get(); }

  Bytes MemoryInUse() const override {
    const size_t used = cache_->GetUsage() + options_.write_buffer_manager->memory_usage();
    return kFileBuffers + Bytes(static_cast<int64_t>(used));
  }

  Bytes SizeOnDisk() const override {
    uint64_t tables = 0;
    db_->GetIntProperty(rocksdb::DB::Properties::kLiveSstFilesSize, &tables);
    return Bytes(static_cast<int64_t>(tables + options_.write_buffer_manager->memory_usage()));
  }

 private:
  static bool IsPassingLackOfSpace(const rocksdb::Status& status) {
    return status.IsNoSpace() && status.severity() <= rocksdb::Status::Severity::kHardError;
  }

  // Waits out a write stall here, and not inside RocksDB. If the stall ends in a full disk, RocksDB
  // 9 would go on waiting until there is room.
  rocksdb::Status Write(rocksdb::WriteBatch& changes) {
    rocksdb::WriteOptions options;
    options.no_slowdown = true;
    while (true) {
      if (rocksdb::Status status = db_->Write(options, &changes); !status.IsIncomplete())
        return status;
      std::this_thread::sleep_for(kStallPause);
    }
  }

  // Each try writes a whole table, so there are pauses between them.
  bool TryToResume() {
    const Instant now = std::chrono::steady_clock::now();
    if (now < next_resume_.load()) return false;
    next_resume_ = now + kResumePause;
    return db_->Resume().ok();
  }

  Errno NoteRead(const rocksdb::Status& status) {
    if (status.ok()) return kOk;
    if (!warned_.exchange(true)) spdlog::error("cannot read the index: {}", status.ToString());
    return Errno(EIO);
  }

  bool CanSeekTo(const std::string& key) {
    const std::unique_ptr<rocksdb::Iterator> at(db_->NewIterator({}));
    at->Seek(key);
    return at->status().ok();
  }

  // Finds the first readable key after the damage at `bad`. It increments the key's bytes, last to
  // first, until a seek succeeds, and then steps back over the readable records that it skipped.
  std::optional<std::string> FirstReadableAfter(const std::string& bad) {
    for (std::string probe = bad + '\0'; !probe.empty(); probe.pop_back()) {
      while (probe.back() != '\xff') {
        ++probe.back();
        if (!CanSeekTo(probe)) continue;
        const std::unique_ptr<rocksdb::Iterator> at(db_->NewIterator({}));
        for (at->SeekForPrev(probe); at->Valid() && at->key().compare(bad) > 0; at->Prev()) {
          probe = at->key().ToString();
        }
        return probe;
      }
    }
    return std::nullopt;
  }

  WriteFailure failure_;
  LogBacklog backlog_;
  const Bytes memtable_;
  const std::shared_ptr<rocksdb::Cache> cache_;
  const std::unique_ptr<rocksdb::Env> env_;
  rocksdb::Options options_;
  std::unique_ptr<rocksdb::DB> db_;
  Watermark watermark_;
  std::atomic<Instant> next_resume_;
  std::atomic<bool> warned_ = false;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Index>> Index::Open(const std::filesystem::path& path,
                                                   const IndexOptions& options) {
  auto index = std::make_unique<RocksIndex>(options);
  const rocksdb::Status status = index->Start(path, options);
  if (status.ok()) return index;
  const bool damaged = !status.IsIOError() || status.IsPathNotFound();
  return damaged ? absl::DataLossError(status.ToString()) : Error("{}", status.ToString());
}

absl::Status Index::Rebuild(const std::filesystem::path& path) {
  Watermark::Remove(path);
  const rocksdb::Status status = rocksdb::RepairDB(path, RocksIndex({}).options());
  return status.ok() ? absl::OkStatus() : Error("{}", status.ToString());
}

}  // namespace truce::volume

#ifdef __SANITIZE_THREAD__
// The system's RocksDB is not instrumented, so the sanitizer cannot see its atomics.
extern "C" const char* __tsan_default_suppressions() { return "race:librocksdb.so"; }
#endif
