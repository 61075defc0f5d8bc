// A volume's RocksDB database, as an ordered map with atomic batches, in bounded memory.

#pragma once

#include <absl/functional/function_ref.h>

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/result.h"
#include "base/status.h"
#include "base/units.h"

namespace rocksdb {
class FileSystem;
}  // namespace rocksdb

namespace truce::volume {

class DataFile;
class Headroom;

struct Batch {
  void Put(std::string key, std::string value) {
    changes.emplace_back(std::move(key), std::move(value));
  }
  void Delete(std::string key) { changes.emplace_back(std::move(key), std::nullopt); }

  std::vector<std::pair<std::string, std::optional<std::string>>> changes;
};

struct IndexOptions {
  bool create = false;
  bool read_only = false;
  Bytes memory = MiB(32);
  // The data file that the records point to, and the source of room on a full disk. If set, they
  // outlive the index.
  DataFile* data = nullptr;
  Headroom* headroom = nullptr;
  std::shared_ptr<rocksdb::FileSystem> files;  // Null for the real one.
};

// Returns false to end the scan. The arguments last until it returns.
using RecordVisitor = absl::FunctionRef<bool(std::string_view key, std::string_view value)>;

// Thread-safe. Damage reads as EIO. ENOSPC from a write or a sync is temporary, unless failure()
// returns it too. After any other error in writing, all later writes fail.
class Index {
 public:
  // A damaged database gives absl::StatusCode::kDataLoss.
  static absl::StatusOr<std::unique_ptr<Index>> Open(const std::filesystem::path& path,
                                                     const IndexOptions& options);
  // Makes a database that will not open into one that does, from the tables and logs that are left.
  static absl::Status Rebuild(const std::filesystem::path& path);

  virtual ~Index() = default;

  // ENOENT if there is no such record.
  virtual Result<std::string> Get(std::string_view key) = 0;
  // Visits the keys that start with `prefix`, in order, from `from` on.
  virtual Errno Scan(std::string_view prefix, std::string_view from, RecordVisitor visit) = 0;
  // The last key below `before` that starts with `prefix`, or ENOENT.
  virtual Result<std::string> KeyBefore(std::string_view prefix, std::string_view before) = 0;
  // Visits every record that can be read, going around damage.
  virtual void ScanPastDamage(RecordVisitor visit) = 0;
  // Reads all of the files, superseded records too, and returns the first damage found.
  virtual absl::Status Verify() = 0;

  // Batches become durable in order, at the latest with the next Sync.
  virtual Errno Apply(const Batch& batch) = 0;
  virtual Errno Sync() = 0;
  // Moves all records from the log to tables, where damage is never mistaken for a write that a
  // crash cut off.
  virtual Errno Checkpoint() = 0;

  // The error that has ended all writing, if there is one.
  virtual Errno failure() const = 0;
  virtual Bytes MemoryInUse() const = 0;
  virtual Bytes SizeOnDisk() const = 0;
};

}  // namespace truce::volume
