// The sparse file that holds a volume's blocks.

#pragma once

#include <filesystem>
#include <memory>

#include "base/result.h"
#include "base/status.h"
#include "fs/store/buffers.h"

namespace truce::volume {

// Blocks that lie side by side.
struct Run {
  int64_t end() const { return first + count; }

  int64_t first = 0;
  int64_t count = 0;
};

// Thread-safe. Addresses count blocks, and buffers are aligned. Leaves nothing cached.
class DataFile {
 public:
  static absl::StatusOr<std::unique_ptr<DataFile>> Open(const std::filesystem::path& path,
                                                        bool read_only);
  virtual ~DataFile() = default;

  // EIO if the file ends first.
  virtual Errno Read(int64_t address, Buffers buffers) = 0;
  virtual Errno Write(int64_t address, Buffers buffers) = 0;
  // Makes the writes that have returned durable. Does no I/O if there are none. After a failure,
  // every later call fails.
  virtual Errno Sync() = 0;
  // These give space back to the filesystem, if it can take it.
  virtual void Punch(Run run) = 0;
  virtual void CutAt(int64_t address) = 0;

  // Whether the filesystem has direct I/O.
  virtual bool direct() const = 0;
};

}  // namespace truce::volume
