// Reads chunks, and checks every block against its checksum.

#pragma once

#include <vector>

#include "fs/store/volume/disk/data_file.h"
#include "fs/store/volume/format/format.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

// An empty chunk where the file has a hole.
Result<Chunk> FindChunk(Index& index, NodeId file, const Inode& inode, int64_t number);

// Collects reads, so that blocks which lie side by side take one system call.
class ChunkReader {
 public:
  explicit ChunkReader(DataFile& data) : data_(data) {}

  // Asks for the chunk's bytes from `offset`, as many as `out` takes. They are there after Finish.
  Errno Add(const Chunk& chunk, int64_t offset, Buffers out);
  // EIO if a block is damaged.
  Errno Finish();

  // Both steps, for one buffer.
  static Errno Read(DataFile& data, const Chunk& chunk, int64_t offset, std::span<char> out);

 private:
  struct Wanted {
    Block block;
    char* to = nullptr;
  };

  // Asks for the blocks of a plain chunk from slot `first`, as many as `out` takes.
  void AddBlocks(const Chunk& chunk, int first, Buffers out);
  Errno Unpack(const Chunk& chunk, char* image);

  DataFile& data_;
  std::vector<Wanted> wanted_;
};

}  // namespace truce::volume
