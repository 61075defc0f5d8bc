// The file system that RocksDB sees. It enforces an order on RocksDB's writes:
//  1. Nothing goes into a log or a manifest before the blocks that it may point to are durable.
//  2. Nothing goes into a log before the log that it follows is durable.
// So a crash leaves the volume as it was at some moment, data included. This file system also keeps
// RocksDB's files out of the kernel's cache, and finds them room on a full disk.

#pragma once

#include <atomic>
#include <memory>

#include "fs/store/volume/disk/data_file.h"
#include "fs/store/volume/disk/headroom.h"
#include "fs/store/volume/index/log_backlog.h"

namespace rocksdb {
class FileSystem;
class Status;
}  // namespace rocksdb

namespace truce::volume {

// The first error in writing the index. Thread-safe.
class WriteFailure {
 public:
  // Returns the first error so far, which may be this one.
  Errno Note(const rocksdb::Status& status);
  Errno get() const { return first_; }

 private:
  std::atomic<Errno> first_;
};

// A log's errors go to `failure` and not to RocksDB, and nothing is logged after one: where RocksDB
// is built with assertions, as Debian's is, the next use of a log that has failed would abort. Log
// bytes that do not fit on a full disk go to `backlog`. The arguments outlive the result. `base`,
// `data` and `headroom` may be null.
std::shared_ptr<rocksdb::FileSystem> MakeIndexFiles(std::shared_ptr<rocksdb::FileSystem> base,
                                                    DataFile* data, Headroom* headroom,
                                                    WriteFailure& failure, LogBacklog& backlog);

}  // namespace truce::volume
