// The file system that RocksDB sees. It puts an order on RocksDB's writes:
//  1. Nothing goes into a log or a manifest before the blocks that it may point to are durable.
//  2. Nothing goes into a log before the log that it follows is durable.
// So whatever a crash leaves is the volume as it was at some moment, data included. It also keeps
// RocksDB's files out of the kernel's cache, and finds them room on a full disk.

#pragma once

#include <memory>

#include "fs/store/volume/data_file.h"
#include "fs/store/volume/headroom.h"

namespace rocksdb {
class FileSystem;
}  // namespace rocksdb

namespace truce::volume {

// `data` and `headroom` outlive the result.
std::shared_ptr<rocksdb::FileSystem> MakeIndexFiles(std::shared_ptr<rocksdb::FileSystem> base,
                                                    DataFile& data, Headroom& headroom);

}  // namespace truce::volume
