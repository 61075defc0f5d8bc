#include "fs/store/volume/data/file_data.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>

#include <bit>

#include "fs/store/arguments.h"
#include "fs/store/volume/data/chunk_reader.h"
#include "fs/store/volume/format/chattr_flags.h"

namespace truce::volume {
namespace {

constexpr int64_t kChunksPerBatch = 256;
// Leaves room to round any offset up.
constexpr int64_t kLargestFile = int64_t{1} << 62;

Errno CheckExtent(int64_t offset, int64_t length) {
  TRUCE_TRY(CheckRange(offset, length));
  return offset + length > kLargestFile ? Errno(EFBIG) : kOk;
}

// Visits the file's chunks from number `first`, until `visit` returns false.
Errno ScanChunks(Index& index, NodeId file, int64_t first,
                 absl::FunctionRef<bool(int64_t, Chunk)> visit) {
  Errno failure;
  const auto decode = [&](std::string_view key, std::string_view value) {
    const Result<ParsedKey> parsed = ParseKey(key);
    Result<Chunk> chunk = DecodeChunk(value);
    if (!parsed.ok() || !chunk.ok()) failure = Errno(EIO);
    return failure.ok() && visit(static_cast<int64_t>(parsed->number), *std::move(chunk));
  };
  TRUCE_TRY(index.Scan(Key(Table::kChunk, file), Key(Table::kChunk, file, first), decode));
  return failure;
}

void Touch(Inode& inode, timespec now) { inode.mtime = inode.ctime = now; }

}  // namespace

// Borrows a staging buffer from a small pool. Fresh memory would cost a page fault for each block.
class FileData::Staging {
 public:
  explicit Staging(FileData& owner) : owner_(owner), buffer_(Borrow(owner)) {}
  ~Staging() {
    const MutexLock lock(owner_.mutex_);
    owner_.idle_staging_.push_back(std::move(buffer_));
    owner_.staging_returned_.Signal();
  }

  std::span<char> get() const {
    return {buffer_.data(), static_cast<size_t>(owner_.staging_size_)};
  }

 private:
  static AlignedBuffer Borrow(FileData& owner) {
    const MutexLock lock(owner.mutex_);
    while (owner.idle_staging_.empty()) {
      if (owner.staging_made_ < owner.staging_limit_) {
        ++owner.staging_made_;
        return AlignedBuffer(owner.staging_size_);
      }
      owner.staging_returned_.Wait(owner.mutex_);
    }
    AlignedBuffer buffer = std::move(owner.idle_staging_.back());
    owner.idle_staging_.pop_back();
    return buffer;
  }

  FileData& owner_;
  AlignedBuffer buffer_;
};

FileData::FileData(Volume& volume, Maintenance& maintenance, Bytes memory)
    : volume_(volume),
      maintenance_(maintenance),
      staging_size_(
          std::clamp(RoundDown(memory.count() / 2, kChunkSize), 2 * kChunkSize, 8 * kChunkSize)),
      staging_limit_(static_cast<int>(std::max<int64_t>(memory.count() / staging_size_, 1))) {}

Result<int64_t> FileData::Read(NodeId file, int64_t offset, Buffers buffers) {
  TRUCE_TRY(CheckRange(offset, 0));
  const uint64_t epoch = volume_.epoch();
  Result<int64_t> got = ReadUnlocked(file, offset, buffers);
  if (volume_.epoch() != epoch) {
    const StripedMutex::Guard guard(files_, {file});
    got = ReadUnlocked(file, offset, buffers);
  }
  if (got.error().code() == EIO && last_unreadable_.exchange(file) != file) {
    spdlog::error("cannot read inode {} at offset {}; \"truce fsck\" names damaged files", file,
                  offset);
  }
  return got;
}

Errno FileData::Write(NodeId file, std::span<const Extent> extents,
                      std::optional<WriteTimes> times) {
  for (const auto& [offset, buffers] : extents) TRUCE_TRY(CheckExtent(offset, SizeOf(buffers)));
  const StripedMutex::Guard guard(files_, {file});
  // Each round is one transaction, with as much as the staging buffer holds.
  for (int64_t done = 0; !extents.empty();) {
    TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
    TRUCE_TRY(extents.front().offset + done == inode.size ? CheckCanGrow(inode)
                                                          : CheckCanChange(inode));
    const Staging staging(*this);
    ChunkWriter writer(volume_, file, inode, staging.get());
    int64_t end = 0;
    while (!extents.empty()) {
      const auto& [offset, buffers] = extents.front();
      const int64_t at = offset + done;
      const int64_t within = at % kChunkSize;
      const int64_t piece = std::min(SizeOf(buffers) - done, kChunkSize - within);
      if (piece == 0) {
        extents = extents.subspan(1);
        done = 0;
        continue;
      }
      if (!writer.CanWrite(at / kChunkSize, within, within + piece)) break;
      TRUCE_TRY(writer.Write(at / kChunkSize, within, Slice(buffers, done, piece)));
      done += piece;
      end = at + piece;
    }
    if (end == 0) break;
    TRUCE_TRY(Admit(writer.cost()));
    TRUCE_TRY(writer.Commit([&](Inode& changed, timespec) {
      changed.size = std::max(changed.size, end);
      if (!times) return;
      changed.mtime = times->mtime;
      changed.ctime = times->ctime;
    }));
  }
  return kOk;
}

Errno FileData::Admit(const ChunkWriter::Cost& cost) {
  const Errno admitted = maintenance_.Admit(cost.written);
  const Bytes promised = Bytes(0) - cost.reserved;
  if (admitted.code() != ENOSPC || cost.stored > promised) return admitted;
  return volume_.headroom().AdmitInPlace(cost.written, promised);
}

// A long file is cut from its end in steps, so that a crash leaves a shorter file and no holes.
Errno FileData::Resize(NodeId file, int64_t size, std::optional<timespec> mtime) {
  TRUCE_TRY(CheckExtent(size, 0));
  const StripedMutex::Guard guard(files_, {file});
  TRUCE_TRY_ASSIGN(const Inode first, RegularFile(file));
  TRUCE_TRY(CheckCanChange(first));
  // As on ext4, this also ends the reservations past the end, unless the file grows.
  const int64_t whole_chunks = RoundUp(first.size, kChunkSize);
  if (first.reserved > 0 && size <= first.size) {
    TRUCE_TRY(Punch(file, size < first.size ? whole_chunks : size, kLargestFile));
  }
  while (true) {
    TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
    const int64_t end = RoundUp(inode.size, kChunkSize);
    int64_t cut = size;
    if (end - size > kChunksPerBatch * kChunkSize) {
      const Result<std::string> last = volume_.index().KeyBefore(
          Key(Table::kChunk, file), Key(Table::kChunk, file, end / kChunkSize));
      if (last.error().code() != ENOENT) {
        TRUCE_TRY(last.error());
        TRUCE_TRY_ASSIGN(const ParsedKey key, ParseKey(*last));
        cut = std::max(size, (static_cast<int64_t>(key.number) + 1 - kChunksPerBatch) * kChunkSize);
      }
    }
    TRUCE_TRY(Zero(file, cut, cut < inode.size ? end : cut, [&](Inode& changed, timespec now) {
      changed.size = cut;
      if (cut == 0) changed.flags &= ~Inode::kLostChunks;
      Touch(changed, now);
      if (mtime && mtime->tv_nsec != UTIME_NOW) changed.mtime = *mtime;
    }));
    if (cut == size) return kOk;
  }
}

Errno FileData::Allocate(NodeId file, int flags, int64_t offset, int64_t length) {
  if (length == 0) return Errno(EINVAL);
  TRUCE_TRY(CheckExtent(offset, length));
  const bool keeps_size = (flags & FALLOC_FL_KEEP_SIZE) != 0;
  const int action = flags & ~FALLOC_FL_KEEP_SIZE;
  const bool punches = action == FALLOC_FL_PUNCH_HOLE && keeps_size;
  if (!punches && action != 0 && action != FALLOC_FL_ZERO_RANGE) return Errno(EOPNOTSUPP);

  const StripedMutex::Guard guard(files_, {file});
  TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
  TRUCE_TRY(action == 0 ? CheckCanGrow(inode) : CheckCanChange(inode));
  const int64_t end = offset + length;
  // Refuse a request that cannot fit before it has reserved all the remaining space.
  const int64_t least_needed = length - inode.stored - inode.reserved * kBlockSize;
  if (!punches && least_needed > 0) TRUCE_TRY(maintenance_.Admit(Bytes(least_needed)));
  if (action != 0) {
    TRUCE_TRY(Punch(file, offset,
                    end < inode.size ? end : std::max(end, RoundUp(inode.size, kBlockSize))));
  }
  if (!punches) TRUCE_TRY(Reserve(file, offset, end));
  return Zero(file, end, end, [&](Inode& changed, timespec now) {
    if (!keeps_size) changed.size = std::max(changed.size, end);
    Touch(changed, now);
  });
}

Errno FileData::Reserve(NodeId file, int64_t offset, int64_t end) {
  // Skip reserving on a filesystem that reports no size, such as ramfs. It has no space to set
  // aside, and nothing would bound the work.
  if (volume_.Room().error().code() == EOPNOTSUPP) return kOk;
  const int64_t end_block = RoundUp(end, kBlockSize) / kBlockSize;
  for (int64_t block = offset / kBlockSize; block < end_block;) {
    TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
    ChunkWriter writer(volume_, file, inode, {});
    for (int64_t chunks = 0; chunks < kChunksPerBatch && block < end_block; ++chunks) {
      const int64_t base = RoundDown(block, kBlocksPerChunk);
      const int64_t stop = std::min(end_block, base + kBlocksPerChunk);
      TRUCE_TRY(writer.Reserve(base / kBlocksPerChunk, SlotMask(block - base, stop - base)));
      block = stop;
    }
    const Bytes more = writer.cost().reserved;
    if (more == Bytes(0)) continue;
    TRUCE_TRY(maintenance_.Admit(more));
    TRUCE_TRY(volume_.headroom().Promise(more));
    if (const Errno committed = writer.Commit(Touch); !committed.ok()) {
      volume_.headroom().EndPromise(more);
      return committed;
    }
  }
  return kOk;
}

Result<int64_t> FileData::Seek(NodeId file, int64_t offset, Region region) {
  TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
  if (offset < 0 || offset >= inode.size) return Errno(ENXIO);
  // Report no holes in a file with lost chunks, or a copy would fill the lost parts with zeros.
  if ((inode.flags & Inode::kLostChunks) != 0) return region == Region::kData ? offset : inode.size;

  int64_t at = offset;
  bool found = false;
  TRUCE_TRY(
      ScanChunks(volume_.index(), file, at / kChunkSize, [&](int64_t number, const Chunk& chunk) {
        const int64_t base = number * kChunkSize;
        if (base > at && region == Region::kHole) return false;
        at = std::max(at, base);
        const uint32_t wanted = (region == Region::kData ? chunk.Covered() : ~chunk.Covered()) &
                                SlotMask((at - base) / kBlockSize, kBlocksPerChunk);
        at = std::max(at, base + std::countr_zero(wanted) * kBlockSize);
        found = wanted != 0;
        return !found;
      }));
  if (region == Region::kHole) return std::min(at, inode.size);
  if (!found || at >= inode.size) return Errno(ENXIO);
  return at;
}

Result<Inode> FileData::RegularFile(NodeId file) {
  TRUCE_TRY_ASSIGN(const Inode inode, volume_.inodes().Get(file));
  TRUCE_TRY(CheckRegular(inode.mode));
  return inode;
}

Result<int64_t> FileData::ReadUnlocked(NodeId file, int64_t offset, Buffers buffers) {
  TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
  if (offset >= inode.size) return 0;
  // The last block is read whole if there is room, which keeps the buffers aligned.
  const int64_t size = std::min(SizeOf(buffers), RoundUp(inode.size, kBlockSize) - offset);
  ChunkReader reader(volume_.data());
  for (int64_t done = 0; done < size;) {
    const int64_t at = offset + done;
    const int64_t piece = std::min(size - done, kChunkSize - at % kChunkSize);
    TRUCE_TRY_ASSIGN(const Chunk chunk, FindChunk(volume_.index(), file, inode, at / kChunkSize));
    TRUCE_TRY(reader.Add(chunk, at % kChunkSize, Slice(buffers, done, piece)));
    done += piece;
  }
  TRUCE_TRY(reader.Finish());
  return std::min(size, inode.size - offset);
}

// This frees space, so it skips admission, and may use the headroom for the partial blocks at
// the ends.
Errno FileData::Zero(NodeId file, int64_t offset, int64_t end, Finish finish) {
  TRUCE_TRY_ASSIGN(const Inode inode, RegularFile(file));
  if (offset >= end) return ChunkWriter(volume_, file, inode, {}).Commit(finish);

  const Staging staging(*this);
  ChunkWriter writer(volume_, file, inode, staging.get());
  Errno zeroed;
  TRUCE_TRY(
      ScanChunks(volume_.index(), file, offset / kChunkSize, [&](int64_t number, Chunk chunk) {
        const int64_t from = std::max<int64_t>(offset - number * kChunkSize, 0);
        const int64_t to = std::min(end - number * kChunkSize, kChunkSize);
        if (to <= 0) return false;
        if (to - from == kChunkSize) {
          writer.Drop(number, std::move(chunk));
        } else {
          zeroed = writer.Zero(number, from, to);
        }
        return zeroed.ok();
      }));
  TRUCE_TRY(zeroed);
  return writer.Commit(finish);
}

Errno FileData::Punch(NodeId file, int64_t offset, int64_t end) {
  while (offset < end) {
    std::optional<int64_t> next;
    TRUCE_TRY(
        ScanChunks(volume_.index(), file, offset / kChunkSize, [&](int64_t number, const Chunk&) {
          next = number;
          return false;
        }));
    if (!next || *next * kChunkSize >= end) break;
    const int64_t stop = std::min(end, (*next + kChunksPerBatch) * kChunkSize);
    TRUCE_TRY(Zero(file, std::exchange(offset, stop), stop, Touch));
  }
  return kOk;
}

}  // namespace truce::volume
