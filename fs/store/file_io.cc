#include "fs/store/file_io.h"

#include <algorithm>
#include <climits>

namespace truce {
namespace {

// Up to this size, a write with an unaligned end goes through the cache whole. Its last page would
// have to anyway, and this way the write does not wait for the disk.
constexpr int64_t kSmallWrite = KiB(64).count();
constexpr int64_t kBounceSize = KiB(256).count();

int CountOf(const BufferList& buffers) {
  return static_cast<int>(std::min<size_t>(buffers.size(), IOV_MAX));
}

bool SetDirect(const Handle& file, bool direct) {
  const int flags = fcntl(file.fd.get(), F_GETFL) & ~O_DIRECT;
  return fcntl(file.fd.get(), F_SETFL, flags | (direct ? O_DIRECT : 0)) == 0;
}

// Whether the filesystem has direct I/O for this file, at an alignment that ours satisfies.
bool SuitsDirectIo([[maybe_unused]] const Handle& file) {
#ifdef STATX_DIOALIGN
  struct statx status {};
  if (statx(file.fd.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_DIOALIGN, &status) == 0 &&
      (status.stx_mask & STATX_DIOALIGN) != 0) {
    return status.stx_dio_offset_align != 0 &&
           std::max(status.stx_dio_offset_align, status.stx_dio_mem_align) <= kStoreAlignment;
  }
#endif
  return true;
}

// Some filesystems accept O_DIRECT and cache all the same.
bool MayCache(const Handle& file) {
  return !file.direct || file.kind != FilesystemKind::kJournaled;
}

Result<int64_t> ReadAll(const Handle& file, int64_t offset, Buffers buffers) {
  const int64_t size = SizeOf(buffers);
  int64_t done = 0;
  while (done < size) {
    const BufferList rest = Slice(buffers, done, size - done);
    const ssize_t got = preadv(file.fd.get(), rest.data(), CountOf(rest), offset + done);
    if (got < 0 && errno == EINTR) continue;
    TRUCE_TRY(Errno::Of(got));
    done += got;
    if (got == 0 || (file.direct && got % kStoreAlignment != 0)) break;
  }
  return done;
}

Result<int64_t> ReadUnaligned(const Handle& file, int64_t offset, Buffers buffers) {
  const int64_t size = SizeOf(buffers);
  const int64_t room = std::min(kBounceSize, RoundUp(size, kStoreAlignment) + kStoreAlignment);
  const AlignedBuffer bounce(room);
  int64_t done = 0;
  while (done < size) {
    const int64_t skip = (offset + done) % kStoreAlignment;
    const int64_t wanted = std::min(room, RoundUp(skip + size - done, kStoreAlignment));
    const iovec whole{bounce.data(), static_cast<size_t>(wanted)};
    TRUCE_TRY_ASSIGN(const int64_t got, ReadAll(file, offset + done - skip, {&whole, 1}));
    if (got <= skip) break;
    done += Scatter({bounce.data() + skip, static_cast<size_t>(got - skip)},
                    Slice(buffers, done, size - done));
    if (got < wanted) break;
  }
  return done;
}

// XFS fails a direct read with EIO if it meets blocks that an earlier cached write has left
// unallocated. A cached read works there, and still fails if the disk does.
Result<int64_t> ReadThroughCache(const Handle& file, int64_t offset, Buffers buffers) {
  Handle cached;
  cached.fd.Reset(open(file.Path().c_str(), O_RDONLY | O_CLOEXEC));
  if (!cached.fd.valid()) return Errno(EIO);
  Result<int64_t> got = ReadAll(cached, offset, buffers);
  DropCached(cached);
  return got;
}

Errno WriteAll(const Handle& file, int64_t offset, Buffers buffers) {
  const int64_t size = SizeOf(buffers);
  for (int64_t done = 0; done < size;) {
    const BufferList rest = Slice(buffers, done, size - done);
    const ssize_t put = pwritev(file.fd.get(), rest.data(), CountOf(rest), offset + done);
    if (put < 0 && errno == EINTR) continue;
    TRUCE_TRY(Errno::Of(put));
    if (put == 0) return Errno(EIO);
    done += put;
  }
  return kOk;
}

// This clears O_DIRECT, so a concurrent read is cached too. Its pages are dropped along with these.
Errno WriteCached(const Handle& file, std::span<const Extent> extents, Bytes& cached) {
  if (file.direct && !SetDirect(file, false)) return Errno::Last();
  Errno written;
  for (const auto& [offset, buffers] : extents) {
    cached += Bytes(RoundUp(offset % kStoreAlignment + SizeOf(buffers), kStoreAlignment));
    written = WriteAll(file, offset, buffers);
    if (!written.ok()) break;
  }
  if (file.direct) SetDirect(file, true);
  return written;
}

Errno WriteCached(const Handle& file, int64_t offset, Buffers buffers, Bytes& cached) {
  const Extent extent{offset, buffers};
  return buffers.empty() ? kOk : WriteCached(file, {&extent, 1}, cached);
}

}  // namespace

void BypassCache(Handle& file) {
  if (file.kind == FilesystemKind::kMemory) return;
  file.direct = SuitsDirectIo(file) && SetDirect(file, true);
  posix_fadvise(file.fd.get(), 0, 0, POSIX_FADV_RANDOM);
}

Result<int64_t> ReadFile(const Handle& file, int64_t offset, Buffers buffers) {
  const bool fits = !file.direct || (offset % kStoreAlignment == 0 && IsAligned(buffers));
  Result<int64_t> got =
      fits ? ReadAll(file, offset, buffers) : ReadUnaligned(file, offset, buffers);
  if (file.direct && got.error().code() == EIO) return ReadThroughCache(file, offset, buffers);
  if (MayCache(file)) DropCached(file);
  return got;
}

Errno WriteFile(const Handle& file, int64_t offset, Buffers buffers, Bytes& cached) {
  const int64_t size = SizeOf(buffers);
  const int64_t head = std::min(size, -offset & (kStoreAlignment - 1));
  const int64_t body = RoundDown(size - head, kStoreAlignment);
  const BufferList middle = Slice(buffers, head, body);
  if (!file.direct || !IsAligned(middle) || (body < size && size <= kSmallWrite)) {
    return WriteCached(file, offset, buffers, cached);
  }

  TRUCE_TRY(WriteCached(file, offset, Slice(buffers, 0, head), cached));
  Errno written = WriteAll(file, offset + head, middle);
  // EINVAL means that the filesystem needs a larger alignment, or a short write misaligned
  // the rest.
  if (written.code() == EINVAL) written = WriteCached(file, offset + head, middle, cached);
  TRUCE_TRY(written);
  return WriteCached(file, offset + head + body, Slice(buffers, head + body, size), cached);
}

Errno WriteFileExtents(const Handle& file, std::span<const Extent> extents, Bytes& cached) {
  if (extents.size() == 1) return WriteFile(file, extents[0].offset, extents[0].buffers, cached);
  const auto is_small = [](const Extent& extent) { return SizeOf(extent.buffers) <= kSmallWrite; };
  while (!extents.empty()) {
    if (!is_small(extents.front())) {
      TRUCE_TRY(WriteFile(file, extents.front().offset, extents.front().buffers, cached));
      extents = extents.subspan(1);
      continue;
    }
    const size_t count = std::ranges::find_if_not(extents, is_small) - extents.begin();
    TRUCE_TRY(WriteCached(file, extents.first(count), cached));
    extents = extents.subspan(count);
  }
  return kOk;
}

void DropCached(const Handle& file) {
  if (file.kind != FilesystemKind::kMemory) posix_fadvise(file.fd.get(), 0, 0, POSIX_FADV_DONTNEED);
}

}  // namespace truce
