// Changes some chunks of one file: stages their new blocks, writes them, and commits.

#pragma once

#include <vector>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

// The caller holds the file's lock, and changes the chunks in ascending order.
class ChunkWriter {
 public:
  // `staging` is aligned, and has kChunkSize for each call of Zero. New data is copied there before
  // its checksum is taken, so it does no harm if the caller's buffer changes meanwhile.
  ChunkWriter(Volume& volume, NodeId file, const Inode& inode, std::span<char> staging)
      : volume_(volume), file_(file), inode_(inode), staging_(staging) {}

  // Offsets count from the start of the chunk.

  // False if a write there has to wait for the next transaction.
  bool CanWrite(int64_t number, int64_t offset, int64_t end) const;
  Errno Write(int64_t number, int64_t offset, Buffers data);
  // Also ends the reservation of the blocks that lie wholly in the range.
  Errno Zero(int64_t number, int64_t offset, int64_t end);
  // Deletes a chunk that is known to exist.
  void Drop(int64_t number, Chunk chunk);
  // Reserves the holes among `slots`, which has one bit for each block.
  Errno Reserve(int64_t number, uint32_t slots);

  // What the changes so far mean for the disk.
  struct Cost {
    Bytes written;   // To new blocks.
    Bytes stored;    // The change in what the file's data takes, in whole blocks.
    Bytes reserved;  // The change in what is reserved for the file.
  };
  Cost cost() const;

  // One transaction. `finish` makes the other changes to the inode.
  Errno Commit(absl::FunctionRef<void(Inode&, timespec now)> finish);

 private:
  struct Change {
    int64_t number = 0;
    Chunk before;
    Chunk after;                      // A staged block has a negative address.
    uint32_t kept = 0;                // The slots of a plain chunk whose blocks stay.
    int next_slot = kBlocksPerChunk;  // Another write may start at or after this slot.
  };

  // Whether a write makes a new image of the whole chunk, to compress it or to keep it inline.
  bool Rewrites(const Chunk& chunk, int64_t number, int64_t offset, int64_t end) const;
  // How much of the chunk the file has after a write up to `end`.
  int64_t LengthAfter(int64_t number, int64_t end) const;
  Result<Chunk> Before(int64_t number, int64_t offset, int64_t end);
  // Stores the chunk anew as its first `length` bytes, with `patch` filling [offset, end).
  Errno Rewrite(Change& change, int64_t length, int64_t offset, int64_t end,
                absl::FunctionRef<void(char*)> patch);
  // Stages one block of a plain chunk, with what it holds outside [offset, end).
  Result<char*> StagePartial(const Chunk& before, int slot, int64_t offset, int64_t end);
  // Takes the slots in `dropped` out of `change.after`, and gives those in `fresh` the blocks that
  // were staged last.
  void Merge(Change& change, uint32_t dropped, uint32_t fresh);
  // Starts a change that leaves the chunk as it is.
  static void KeepAll(Change& change);
  Block StagedBlock(int64_t index) const;
  char* Stage(int64_t blocks);
  // The transaction, for staged blocks that have been written to `runs`.
  Errno Record(const std::vector<Run>& runs, absl::FunctionRef<void(Inode&, timespec)> finish);

  Volume& volume_;
  const NodeId file_;
  const Inode inode_;
  const std::span<char> staging_;
  int64_t staged_ = 0;  // Blocks.
  std::vector<Change> changes_;
};

}  // namespace truce::volume
