// Decides whether a volume's disk has room for more, and keeps room for what must not fail.
//
// Two things must not fail. One is writing the index, so that a full volume can still commit and
// delete. So files stop growing while a margin is still free. If other programs fill the disk, we
// free the preallocated file `reserve`, and nothing grows until we can allocate it again.
//
// The other is writing where fallocate has promised space. Each write goes to new blocks, so those
// cannot be allocated ahead. The file `allocated` holds that much disk space instead, and shrinks
// as the promised blocks are written.

#pragma once

#include <sys/statvfs.h>

#include <atomic>

#include "base/fd.h"
#include "base/mutex.h"
#include "base/result.h"
#include "fs/store/volume/disk/volume_directory.h"

namespace truce::volume {

// Thread-safe.
class Headroom {
 public:
  Headroom(const VolumeDirectory& directory, bool read_only);

  // ENOSPC unless files may take `more`.
  Errno Admit(Bytes more);
  // Admits a write that Admit has refused, but that needs no lasting space beyond `promised`,
  // because it fills promised blocks or replaces existing ones. Such a write may use the margin.
  Errno AdmitInPlace(Bytes size, Bytes promised);
  // The index is about to write `needed` bytes. Frees the file `reserve` if the disk lacks
  // the room.
  void MakeRoom(Bytes needed);
  // A larger index needs a larger margin, to compact.
  void SetIndexSize(Bytes size) { index_size_ = size; }

  // Takes over the promises of earlier mounts. Call it once, first.
  void RestorePromises(Bytes promised);
  // Sets space aside for fallocate, or fails with ENOSPC.
  Errno Promise(Bytes more);
  // Promised space has been written to, or is no longer wanted.
  void EndPromise(Bytes less);
  // Gives the disk back what is held for promises that have ended.
  void ReleaseSurplus();

  // The disk's figures, less what files may not have.
  Result<struct statvfs> Space() const;

 private:
  Bytes KeptBack() const;
  // What the disk and the quotas allow. Empty if the filesystem gives no figures, as ramfs does.
  std::optional<Bytes> RoomOnDisk(const struct statvfs& space) const;
  // Grows or shrinks the file `allocated`.
  Errno Hold(Bytes size) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const std::filesystem::path allocated_path_;
  Fd directory_;
  Fd reserve_;
  std::atomic<Bytes> index_size_;
  Mutex mutex_;  // Held while either file, or any of the fields below, changes.
  std::atomic<bool> reserved_ = false;
  std::atomic<Bytes> promised_;
  std::atomic<Bytes> held_;
};

}  // namespace truce::volume
