// The data of a volume's regular files.

#pragma once

#include <vector>

#include "fs/store/striped_mutex.h"
#include "fs/store/volume/core/maintenance.h"
#include "fs/store/volume/data/chunk_writer.h"

namespace truce::volume {

// Thread-safe. The calls are those of Store.
class FileData {
 public:
  // Makes changes to the inode, in the transaction that ends an operation.
  using Finish = absl::FunctionRef<void(Inode&, timespec now)>;

  // `memory` is for staging writes.
  FileData(Volume& volume, Maintenance& maintenance, Bytes memory);

  Result<int64_t> Read(NodeId file, int64_t offset, Buffers buffers);
  Errno Write(NodeId file, std::span<const Extent> extents, std::optional<WriteTimes> times);
  // Sets ctime, and mtime to the given time or now.
  Errno Resize(NodeId file, int64_t size, std::optional<timespec> mtime);
  Errno Allocate(NodeId file, int flags, int64_t offset, int64_t length);
  Result<int64_t> Seek(NodeId file, int64_t offset, Region region);
  // Keeps the file's data and size from changing.
  StripedMutex::Guard Lock(NodeId file) { return {files_, {file}}; }

  Bytes memory() const { return Bytes(staging_size_ * staging_made_); }

 private:
  class Staging;

  Result<Inode> RegularFile(NodeId file);
  Result<int64_t> ReadUnlocked(NodeId file, int64_t offset, Buffers buffers);
  // Zeroes [offset, end) in one transaction. The range has kChunksPerBatch chunks at most.
  Errno Zero(NodeId file, int64_t offset, int64_t end, Finish finish);
  Errno Punch(NodeId file, int64_t offset, int64_t end);
  // Sets space aside for the holes in the range.
  Errno Reserve(NodeId file, int64_t offset, int64_t end);
  // ENOSPC unless the disk has room for a write.
  Errno Admit(const ChunkWriter::Cost& cost);

  Volume& volume_;
  Maintenance& maintenance_;
  StripedMutex files_;  // Held while a file's chunks or size change.

  std::atomic<NodeId> last_unreadable_ = 0;  // The last file whose EIO we logged.

  const int64_t staging_size_;
  const int staging_limit_;
  std::atomic<int> staging_made_ = 0;
  Mutex mutex_;
  CondVar staging_returned_;
  std::vector<AlignedBuffer> idle_staging_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace truce::volume
