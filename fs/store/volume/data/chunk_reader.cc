#include "fs/store/volume/data/chunk_reader.h"

#include <cstring>

#include "fs/store/volume/format/codec.h"

namespace truce::volume {

Result<Chunk> FindChunk(Index& index, NodeId file, const Inode& inode, int64_t number) {
  const bool past_end = number * kChunkSize >= inode.size;
  if (past_end && inode.reserved == 0) return Chunk();
  const Result<std::string> record = index.Get(Key(Table::kChunk, file, number));
  if (record.ok()) return DecodeChunk(*record);
  if (record.error().code() != ENOENT) return record.error();
  if (!past_end && (inode.flags & Inode::kLostChunks) != 0) return Errno(EIO);
  return Chunk();
}

Errno ChunkReader::Add(const Chunk& chunk, int64_t offset, Buffers out) {
  const bool plain = chunk.layout == Chunk::Layout::kPlain;
  const auto first = static_cast<int>(offset / kBlockSize);
  if (plain && offset % kBlockSize == 0 && IsAligned(out)) {
    AddBlocks(chunk, first, out);
    return kOk;
  }

  const int64_t size = SizeOf(out);
  const int64_t start = plain ? first * kBlockSize : 0;
  const int64_t length = plain ? RoundUp(offset + size, kBlockSize) - start : chunk.length;
  const AlignedBuffer image(RoundUp(length, kBlockSize));
  if (plain) {
    const iovec whole{image.data(), static_cast<size_t>(length)};
    AddBlocks(chunk, first, {&whole, 1});
    TRUCE_TRY(Finish());
  } else {
    TRUCE_TRY(Unpack(chunk, image.data()));
  }
  const std::string_view bytes(image.data(), length);
  const int64_t copied = Scatter(bytes.substr(std::min(offset - start, length)), out);
  FillWithZeros(Slice(out, copied, size - copied));
  return kOk;
}

Errno ChunkReader::Finish() {
  const std::vector<Wanted> wanted = std::exchange(wanted_, {});
  for (size_t first = 0, end = 0; first < wanted.size(); first = end) {
    BufferList buffers;
    const char* buffer_end = nullptr;
    const int64_t address = wanted[first].block.address;
    for (; end < wanted.size() &&
           wanted[end].block.address == address + static_cast<int64_t>(end - first);
         ++end) {
      if (wanted[end].to != buffer_end) buffers.push_back({wanted[end].to, 0});
      buffers.back().iov_len += kBlockSize;
      buffer_end = wanted[end].to + kBlockSize;
    }
    TRUCE_TRY(data_.Read(address, buffers));
  }
  for (const auto& [block, to] : wanted) {
    if (ChecksumOf(to) != block.checksum) return Errno(EIO);
  }
  return kOk;
}

Errno ChunkReader::Read(DataFile& data, const Chunk& chunk, int64_t offset, std::span<char> out) {
  if (out.empty()) return kOk;
  ChunkReader reader(data);
  const iovec buffer{out.data(), out.size()};
  TRUCE_TRY(reader.Add(chunk, offset, {&buffer, 1}));
  return reader.Finish();
}

void ChunkReader::AddBlocks(const Chunk& chunk, int first, Buffers out) {
  int slot = first;
  for (const iovec& buffer : out) {
    for (size_t at = 0; at < buffer.iov_len; at += kBlockSize) {
      char* to = static_cast<char*>(buffer.iov_base) + at;
      if (const Block* block = chunk.BlockAt(slot++)) {
        wanted_.push_back({*block, to});
      } else {
        std::memset(to, 0, kBlockSize);
      }
    }
  }
}

Errno ChunkReader::Unpack(const Chunk& chunk, char* image) {
  const std::span<char> out(image, chunk.length);
  if (chunk.layout == Chunk::Layout::kInline)
    return Decompress(chunk.compression, chunk.bytes, out);

  const AlignedBuffer packed(chunk.Footprint());
  char* to = packed.data();
  for (const Block& block : chunk.blocks)
    wanted_.push_back({block, std::exchange(to, to + kBlockSize)});
  TRUCE_TRY(Finish());
  return Decompress(chunk.compression, {packed.data(), static_cast<size_t>(chunk.packed_size)},
                    out);
}

}  // namespace truce::volume
