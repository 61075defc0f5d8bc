#include "fs/store/volume/data/chunk_writer.h"

#include <bit>
#include <cstring>

#include "fs/store/volume/data/chunk_reader.h"
#include "fs/store/volume/format/codec.h"

namespace truce::volume {
namespace {

// Up to this size, data goes into the index, where it takes no block and no I/O of its own.
constexpr int64_t kInlineLimit = 2048;

int64_t BlocksFor(int64_t bytes) { return RoundUp(bytes, kBlockSize) / kBlockSize; }

// One bit for each of the chunk's blocks, in their order, that is not in one of the `kept` slots.
uint32_t BlocksOutside(const Chunk& chunk, uint32_t kept) {
  if (chunk.layout != Chunk::Layout::kPlain) return kept != 0 ? 0 : ~0U;
  uint32_t which = 0;
  for (int slot = 0, index = 0; slot < kBlocksPerChunk; ++slot) {
    if ((chunk.present >> slot & 1) != 0) which |= (~kept >> slot & 1) << index++;
  }
  return which;
}

}  // namespace

bool ChunkWriter::CanWrite(int64_t number, int64_t offset, int64_t end) const {
  if (staged_ * kBlockSize + kChunkSize > std::ssize(staging_)) return false;
  if (changes_.empty() || changes_.back().number < number) return true;
  const Change& last = changes_.back();
  return last.number == number && offset / kBlockSize >= last.next_slot &&
         !Rewrites(last.after, number, offset, end);
}

Errno ChunkWriter::Write(int64_t number, int64_t offset, Buffers data) {
  const int64_t end = offset + SizeOf(data);
  const int64_t extent = LengthAfter(number, end);
  if (changes_.empty() || changes_.back().number != number) {
    Change& first = changes_.emplace_back(Change{number});
    TRUCE_TRY_ASSIGN(first.before, Before(number, offset, end));
    if (Rewrites(first.before, number, offset, end)) {
      const bool plain = first.before.layout == Chunk::Layout::kPlain;
      const int64_t length = plain ? extent : std::max(first.before.length, end);
      TRUCE_TRY(Rewrite(first, length, offset, end, [&](char* to) { Gather(data, to); }));
      first.after.reserved = first.before.reserved & ~first.after.Covered();
      return kOk;
    }
    KeepAll(first);
  }
  Change& change = changes_.back();
  const Chunk& before = change.before;
  const uint32_t touched = SlotMask(offset / kBlockSize, BlocksFor(end));

  char* const start = staging_.data() + staged_ * kBlockSize;
  for (auto slot = static_cast<int>(offset / kBlockSize); slot < BlocksFor(end); ++slot) {
    // What lies past the end of the file is zeros, and need not be read.
    TRUCE_TRY_ASSIGN(char* block,
                     StagePartial(before, slot, offset, end == extent ? kChunkSize : end));
    if (end == extent && slot == end / kBlockSize) {
      std::memset(block + end % kBlockSize, 0, kBlockSize - end % kBlockSize);
    }
  }
  Gather(data, start + offset % kBlockSize);
  Merge(change, touched, touched);
  change.after.reserved &= ~touched;
  change.next_slot = static_cast<int>(BlocksFor(end));
  return kOk;
}

Errno ChunkWriter::Zero(int64_t number, int64_t offset, int64_t end) {
  Change& change = changes_.emplace_back(Change{number});
  TRUCE_TRY_ASSIGN(change.before, Before(number, offset, end));
  const Chunk& before = change.before;

  const uint32_t still_reserved = before.reserved & ~SlotMask(BlocksFor(offset), end / kBlockSize);
  if (before.layout != Chunk::Layout::kPlain) {
    if (offset >= before.length) {
      KeepAll(change);
    } else if (end >= before.length) {
      TRUCE_TRY(Rewrite(change, offset, offset, offset, [](char*) {}));
    } else {
      TRUCE_TRY(Rewrite(change, before.length, offset, end,
                        [&](char* to) { std::memset(to, 0, end - offset); }));
    }
    change.after.reserved = still_reserved;
    return kOk;
  }

  const uint32_t touched = SlotMask(offset / kBlockSize, BlocksFor(end));
  const uint32_t partial =
      before.present & touched & ~SlotMask(BlocksFor(offset), end / kBlockSize);
  for (int slot = 0; slot < kBlocksPerChunk; ++slot) {
    if ((partial >> slot & 1) == 0) continue;
    TRUCE_TRY_ASSIGN(char* block, StagePartial(before, slot, offset, end));
    const int64_t base = slot * kBlockSize;
    std::fill(block + std::max<int64_t>(offset - base, 0), block + std::min(end - base, kBlockSize),
              0);
  }
  KeepAll(change);
  Merge(change, touched, partial);
  change.after.reserved = still_reserved;
  return kOk;
}

void ChunkWriter::Drop(int64_t number, Chunk chunk) {
  changes_.push_back({.number = number, .before = std::move(chunk)});
}

Errno ChunkWriter::Reserve(int64_t number, uint32_t slots) {
  TRUCE_TRY_ASSIGN(Chunk before, FindChunk(volume_.index(), file_, inode_, number));
  const uint32_t added = slots & ~before.Covered() & ~before.reserved;
  if (added == 0) return kOk;
  Change& change = changes_.emplace_back(Change{.number = number, .before = std::move(before)});
  KeepAll(change);
  change.after.reserved |= added;
  return kOk;
}

ChunkWriter::Cost ChunkWriter::cost() const {
  int64_t stored = 0;
  int64_t reserved = 0;
  for (const Change& change : changes_) {
    stored += BlocksFor(change.after.Footprint()) - BlocksFor(change.before.Footprint());
    reserved += std::popcount(change.after.reserved) - std::popcount(change.before.reserved);
  }
  return {Bytes(staged_ * kBlockSize), Bytes(stored * kBlockSize), Bytes(reserved * kBlockSize)};
}

Errno ChunkWriter::Commit(absl::FunctionRef<void(Inode&, timespec)> finish) {
  Allocator::Lease lease(volume_.allocator());
  lease.Take(staged_);
  // Stop after a failed batch: it may have reached the log anyway, while its blocks now look free.
  TRUCE_TRY(volume_.CheckWritable());
  Errno result;
  char* from = staging_.data();
  for (const Run& run : lease.runs()) {
    const iovec blocks{from, static_cast<size_t>(run.count * kBlockSize)};
    if (result.ok()) result = volume_.data().Write(run.first, {&blocks, 1});
    from += blocks.iov_len;
  }
  if (result.ok()) {
    volume_.PaceFlushes(Bytes(staged_ * kBlockSize));
    result = Record(lease.runs(), finish);
    if (result.ok() || !volume_.CheckWritable().ok()) return result;
  }
  for (const Run& run : lease.runs()) volume_.data().Punch(run);
  return result;
}

bool ChunkWriter::Rewrites(const Chunk& chunk, int64_t number, int64_t offset, int64_t end) const {
  const int64_t length = LengthAfter(number, end);
  if (chunk.layout != Chunk::Layout::kPlain || length <= kInlineLimit) return true;
  // Compressing takes the whole chunk, so a growing one is left plain until it is full.
  const uint32_t touched = SlotMask(offset / kBlockSize, BlocksFor(end));
  return volume_.compression() != Compression::kNone && end == length &&
         (offset == 0 || end == kChunkSize) &&
         (chunk.present | touched) == SlotMask(0, BlocksFor(end));
}

int64_t ChunkWriter::LengthAfter(int64_t number, int64_t end) const {
  return std::clamp(inode_.size - number * kChunkSize, end, kChunkSize);
}

// The chunk as it is before a change. A lost chunk gives EIO, unless the change replaces all of it.
Result<Chunk> ChunkWriter::Before(int64_t number, int64_t offset, int64_t end) {
  Inode inode = inode_;
  if (offset == 0 && end >= std::min(kChunkSize, inode.size - number * kChunkSize)) {
    inode.flags &= ~Inode::kLostChunks;
  }
  return FindChunk(volume_.index(), file_, inode, number);
}

Errno ChunkWriter::Rewrite(Change& change, int64_t length, int64_t offset, int64_t end,
                           absl::FunctionRef<void(char*)> patch) {
  if (length == 0) return kOk;
  const int64_t first = staged_;
  char* const image = Stage(BlocksFor(length));
  std::memset(image + length, 0, BlocksFor(length) * kBlockSize - length);
  if (offset > 0 || end < length) {
    TRUCE_TRY(
        ChunkReader::Read(volume_.data(), change.before, 0, {image, static_cast<size_t>(length)}));
  }
  patch(image + offset);

  Chunk& after = change.after;
  std::string_view stored(image, length);
  std::string packed;
  if (volume_.compression() != Compression::kNone && length > kInlineLimit) {
    // Compression must save at least one block.
    packed.resize(std::max(kInlineLimit, (BlocksFor(length) - 1) * kBlockSize));
    if (const auto size = Compress(volume_.compression(), stored, packed)) {
      after.compression = volume_.compression();
      stored = std::string_view(packed).substr(0, *size);
    }
  }

  if (std::ssize(stored) <= kInlineLimit) {
    staged_ = first;
    after.layout = Chunk::Layout::kInline;
    after.length = length;
    after.bytes = stored;
    return kOk;
  }
  if (after.compression == Compression::kNone) {
    after.present = SlotMask(0, BlocksFor(length));
  } else {
    after.layout = Chunk::Layout::kPacked;
    after.length = length;
    after.packed_size = std::ssize(stored);
    staged_ = first + BlocksFor(after.packed_size);
    std::fill(std::copy(stored.begin(), stored.end(), image), Stage(0), 0);
  }
  for (int64_t index = first; index < staged_; ++index) after.blocks.push_back(StagedBlock(index));
  return kOk;
}

Result<char*> ChunkWriter::StagePartial(const Chunk& before, int slot, int64_t offset,
                                        int64_t end) {
  char* const block = Stage(1);
  const int64_t base = slot * kBlockSize;
  if (offset > base || end < base + kBlockSize) {
    TRUCE_TRY(ChunkReader::Read(volume_.data(), before, base, {block, kBlockSize}));
  }
  return block;
}

void ChunkWriter::Merge(Change& change, uint32_t dropped, uint32_t fresh) {
  Chunk& after = change.after;
  std::vector<Block> blocks;
  int64_t next_staged = staged_ - std::popcount(fresh);
  for (int slot = 0; slot < kBlocksPerChunk; ++slot) {
    if ((fresh >> slot & 1) != 0) {
      blocks.push_back(StagedBlock(next_staged++));
    } else if (((after.present & ~dropped) >> slot & 1) != 0) {
      blocks.push_back(*after.BlockAt(slot));
    }
  }
  after.blocks = std::move(blocks);
  after.present = (after.present & ~dropped) | fresh;
  change.kept &= ~dropped;
}

void ChunkWriter::KeepAll(Change& change) {
  change.after = change.before;
  change.kept = ~0U;
}

Block ChunkWriter::StagedBlock(int64_t index) const {
  return {-1, ChecksumOf(staging_.data() + index * kBlockSize)};
}

char* ChunkWriter::Stage(int64_t blocks) {
  TRUCE_CHECK((staged_ + blocks) * kBlockSize <= std::ssize(staging_));
  return staging_.data() + std::exchange(staged_, staged_ + blocks) * kBlockSize;
}

Errno ChunkWriter::Record(const std::vector<Run>& runs,
                          absl::FunctionRef<void(Inode&, timespec)> finish) {
  // Blocks were staged in the order in which the changes list them.
  auto run = runs.begin();
  int64_t used = 0;
  for (Change& change : changes_) {
    for (Block& block : change.after.blocks) {
      if (block.address >= 0) continue;
      if (used == run->count) {
        ++run;
        used = 0;
      }
      block.address = run->first + used++;
    }
  }

  Transaction transaction(volume_);
  TRUCE_TRY_ASSIGN(Inode * inode, transaction.Edit(file_));
  for (const Run& taken : runs) TRUCE_TRY(transaction.Take(taken));
  for (const Change& change : changes_) {
    transaction.Discard(change.before, BlocksOutside(change.before, change.kept));
    inode->stored += change.after.Footprint() - change.before.Footprint();
    std::string key = Key(Table::kChunk, file_, change.number);
    if (!change.after.empty()) {
      transaction.batch().Put(std::move(key), EncodeChunk(change.after));
    } else if (!change.before.empty()) {
      transaction.batch().Delete(std::move(key));
    }
  }
  const int64_t reserved = cost().reserved.count() / kBlockSize;
  inode->reserved = std::max<int64_t>(inode->reserved + reserved, 0);
  transaction.CountReserved(reserved);
  finish(*inode, transaction.now());
  return transaction.Commit();
}

}  // namespace truce::volume
