// Changes some chunks of one file: stages their new blocks, writes them, and commits.

#pragma once

#include <vector>

#include "fs/store/volume/core/volume.h"

namespace truce::volume {

// The caller holds the file's lock, and changes each chunk once at most.
class ChunkWriter {
 public:
  // `staging` is aligned, and has kChunkSize for each call of Write or Zero. New data is copied
  // there before its checksum is taken, so it does no harm if the caller's changes meanwhile.
  ChunkWriter(Volume& volume, NodeId file, const Inode& inode, std::span<char> staging)
      : volume_(volume), file_(file), inode_(inode), staging_(staging) {}

  // Offsets count from the start of the chunk.
  Errno Write(int64_t number, int64_t offset, Buffers data);
  Errno Zero(int64_t number, int64_t offset, int64_t end);
  // Deletes a chunk that is known to exist.
  void Drop(int64_t number, Chunk chunk);

  // One transaction. `finish` makes the other changes to the inode.
  Errno Commit(absl::FunctionRef<void(Inode&, timespec now)> finish);

 private:
  struct Change {
    int64_t number = 0;
    Chunk before;
    uint32_t discarded = ~0U;  // One bit for each of `before.blocks`.
    Chunk after;               // A staged block has a negative address.
  };

  Result<Chunk> Before(int64_t number, int64_t offset, int64_t end);
  // Stores the chunk anew as its first `length` bytes, with `patch` filling [offset, end).
  Errno Rewrite(Change& change, int64_t length, int64_t offset, int64_t end,
                absl::FunctionRef<void(char*)> patch);
  // Stages one block of a plain chunk, with what it holds outside [offset, end).
  Result<char*> StagePartial(const Chunk& before, int slot, int64_t offset, int64_t end);
  // Makes `change.after` from the blocks in `kept`, and those staged last for the slots in `fresh`.
  void Merge(Change& change, uint32_t kept, uint32_t fresh);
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
