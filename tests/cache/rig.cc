#include "tests/cache/rig.h"

#include <algorithm>

namespace truce::test {
namespace {

constexpr int64_t kRequestPages = 32;

std::string Joined(std::span<const iovec> buffers) {
  std::string bytes;
  for (const iovec& buffer : buffers) {
    bytes.append(static_cast<const char*>(buffer.iov_base), buffer.iov_len);
  }
  return bytes;
}

}  // namespace

void Gate::Close() {
  const MutexLock lock(mutex_);
  closed_ = true;
}

void Gate::Open() {
  const MutexLock lock(mutex_);
  closed_ = false;
  opened_.SignalAll();
}

void Gate::Pass() {
  const MutexLock lock(mutex_);
  if (!closed_) return;
  ++waiting_;
  while (closed_) opened_.Wait(mutex_);
  --waiting_;
}

Result<int64_t> FakeStoredFile::Load(int64_t offset, std::span<const iovec> buffers) {
  load_gate.Pass();
  if (RangeOf(offset, buffers).Overlaps({damaged_offset, damaged_offset + 1})) return Errno(EIO);
  const MutexLock lock(mutex_);
  int64_t done = 0;
  for (const iovec& buffer : buffers) {
    char* out = static_cast<char*>(buffer.iov_base);
    std::fill_n(out, buffer.iov_len, '?');
    if (offset + done >= std::ssize(content_)) continue;
    done += static_cast<int64_t>(content_.copy(out, buffer.iov_len, offset + done));
  }
  ++loads;
  loaded_bytes += done;
  return done;
}

Errno FakeStoredFile::Save(std::span<const DataRun> runs) {
  save_gate.Pass();
  if (const int error = save_error) return Errno(error);
  const MutexLock lock(mutex_);
  for (const auto& [offset, buffers] : runs) {
    const std::string bytes = Joined(buffers);
    content_.resize(std::max(content_.size(), offset + bytes.size()));
    content_.replace(offset, bytes.size(), bytes);
  }
  return kOk;
}

std::string FakeStoredFile::content() const {
  const MutexLock lock(mutex_);
  return content_;
}

void FakeStoredFile::Resize(int64_t size) {
  const MutexLock lock(mutex_);
  content_.resize(size);
}

void FakeStoredFile::Zero(ByteRange range) {
  const MutexLock lock(mutex_);
  const int64_t size = std::ssize(content_);
  std::fill(content_.begin() + std::min(range.begin, size),
            content_.begin() + std::min(range.end, size), '\0');
}

void FakeKernel::Drop(uint64_t file, ByteRange range) {
  drop_gate.Pass();
  const MutexLock lock(mutex_);
  while (locked_.contains(file) && locked_[file].Overlaps(range)) unlocked_.Wait(mutex_);
  const PageId first{file, PageAt(range.begin)};
  const PageId end{file, PageFrom(range.end)};
  for (auto page = changed_.lower_bound(first); page != changed_.lower_bound(end);) {
    page->second(pages_.at(page->first));
    page = changed_.erase(page);
  }
  pages_.erase(pages_.lower_bound(first), pages_.lower_bound(end));
}

void FakeKernel::Fill(uint64_t file, std::span<const iovec> content) {
  fill_gate.Pass();
  std::string bytes;
  for (const iovec& part : content) bytes.append(static_cast<char*>(part.iov_base), part.iov_len);
  bytes.resize(StartOfPage(PageFrom(std::ssize(bytes))));
  const MutexLock lock(mutex_);
  for (int64_t page = 0; page < PageAt(std::ssize(bytes)); ++page) {
    pages_[{file, page}] = bytes.substr(StartOfPage(page), kFrameSize);
  }
}

bool FakeKernel::Lacks(uint64_t file, int64_t offset) {
  const MutexLock lock(mutex_);
  return !pages_.contains({file, PageAt(offset)});
}

Frames FakeKernel::size() {
  const MutexLock lock(mutex_);
  return Frames(std::ssize(pages_));
}

void FakeKernel::LockPages(uint64_t file, ByteRange range) {
  const MutexLock lock(mutex_);
  locked_[file] = WholePages(range);
}

void FakeKernel::UnlockPages(uint64_t file) {
  const MutexLock lock(mutex_);
  locked_.erase(file);
  unlocked_.SignalAll();
}

std::optional<Instant> IdleProgram::OldestAccess() {
  return resident() > Bytes(0) ? std::optional(born_) : std::nullopt;
}

ReclaimResult IdleProgram::Reclaim(const ReclaimRequest& request) {
  const Frames freed = std::min(request.wanted, ToFrames(resident()));
  broker_.Release(PoolKind::kVm, freed);
  return {.freed = freed};
}

Rig::Rig(Bytes budget, Duration penalty) : broker({ToFrames(budget), penalty}) {}

Rig::~Rig() {
  broker.Shutdown();
  pageout_thread.join();
  cache.AwaitIdle();
  EXPECT_EQ(cache.stats().resident, Bytes(0)) << "frames stay charged after all files have gone";
  EXPECT_EQ(cache.dirty(), Bytes(0));
}

RigFile::RigFile(Rig& rig, RigMount& mount, std::string content)
    : stored(std::move(content)),
      rig_(rig),
      kernel_(*mount.kernel),
      cached(mount.store, stored, {mount.kernel, id_, id_}, *stored.StoredSize()) {}

RigFile::~RigFile() {
  cached.Close(cursor);
  DropKernelCopy();
}

Errno RigFile::Fetch(int64_t first, int64_t end) {
  int64_t stop = first;
  {
    const MutexLock lock(kernel_.mutex_);
    while (stop < std::min(end, first + kRequestPages) && !kernel_.pages_.contains({id_, stop})) {
      ++stop;
    }
  }
  if (stop == first) return kOk;
  TRUCE_TRY_ASSIGN(const FilePages data,
                   cached.Read({first * kFrameSize, stop * kFrameSize}, Route::kPageCache, cursor));
  std::string bytes = Joined(data.Buffers());
  bytes.resize((stop - first) * kFrameSize);
  const MutexLock lock(kernel_.mutex_);
  for (int64_t page = first; page < stop; ++page) {
    kernel_.pages_[{id_, page}] = bytes.substr((page - first) * kFrameSize, kFrameSize);
  }
  return kOk;
}

Result<std::string> RigFile::Read(ByteRange range, Route route) {
  if (route == Route::kDirect) {
    TRUCE_TRY_ASSIGN(const FilePages data, cached.Read(range, route, cursor));
    return Joined(data.Buffers());
  }
  range.end = std::min(range.end, cached.state().size);
  if (range.empty()) return "";
  std::string bytes;
  Errno outcome;
  kernel_.LockPages(id_, range);
  for (int64_t page = PageAt(range.begin); page < PageFrom(range.end); ++page) {
    outcome = Fetch(page, PageFrom(range.end));
    if (!outcome.ok()) break;
    const MutexLock lock(kernel_.mutex_);
    bytes += kernel_.pages_.at({id_, page});
  }
  kernel_.UnlockPages(id_);
  TRUCE_TRY(outcome);
  return bytes.substr(range.begin % kFrameSize, range.end - range.begin);
}

Errno RigFile::Write(int64_t offset, std::string_view data, Route route) {
  const iovec buffer{const_cast<char*>(data.data()), data.size()};
  const ByteRange range = RangeOf(offset, {&buffer, 1});
  if (route == Route::kDirect) {
    kernel_.Drop(id_, range);
    if (before_write) before_write();
    return cached.Write(offset, {&buffer, 1}, route, cursor);
  }
  for (int64_t at = range.begin; at < range.end;) {
    const int64_t count = std::min(range.end - at, kFrameSize - at % kFrameSize);
    const MutexLock lock(kernel_.mutex_);
    // Of a page that it lacks and sees only a part of, the kernel keeps nothing that it would use.
    if (count == kFrameSize || kernel_.pages_.contains({id_, PageAt(at)})) {
      std::string& page = kernel_.pages_[{id_, PageAt(at)}];
      page.replace(at % kFrameSize, count, data.substr(at - offset, count));
    } else if (at + count == range.end) {
      kernel_.locked_[id_] = WholePages({at, at + count});
    }
    at += count;
  }
  if (before_write) before_write();
  const Errno outcome = cached.Write(offset, {&buffer, 1}, route, cursor);
  kernel_.UnlockPages(id_);
  if (!outcome.ok()) kernel_.Drop(id_, range);
  return outcome;
}

Errno RigFile::Store(ByteRange range, char value) {
  Errno outcome;
  for (int64_t page = PageAt(range.begin); outcome.ok() && page < PageFrom(range.end); ++page) {
    kernel_.LockPages(id_, PageRun{page, page + 1}.bytes());
    outcome = Fetch(page, page + 1);
    if (outcome.ok()) {
      const MutexLock lock(kernel_.mutex_);
      kernel_.pages_.at({id_, page}).assign(kFrameSize, value);
      kernel_.changed_[{id_, page}] = [this, page](const std::string& bytes) {
        const iovec buffer{const_cast<char*>(bytes.data()), bytes.size()};
        EXPECT_EQ(cached.Write(StartOfPage(page), {&buffer, 1}, Route::kMapping, cursor), kOk);
      };
    }
    kernel_.UnlockPages(id_);
  }
  return outcome;
}

void RigFile::Truncate(int64_t size) {
  EXPECT_EQ(cached.Alter(size, [&] { return stored.Resize(size), kOk; }), kOk);
  DropKernelCopy();
}

void RigFile::Punch(ByteRange range) {
  EXPECT_EQ(cached.Bypass(range, [&] { return stored.Zero(range), kOk; }), kOk);
  kernel_.Drop(id_, range);
}

void RigFile::Reopen() {
  cached.Close(cursor);
  std::destroy_at(&cursor);
  std::construct_at(&cursor);
  rig_.cache.AwaitIdle();
}

Bytes RigFile::Scan() {
  const int64_t before = stored.loaded_bytes;
  const int64_t step = kRequestPages * kFrameSize;
  for (int64_t at = 0; at < cached.state().size; at += step) {
    EXPECT_TRUE(Read({at, at + step}).ok());
    rig_.clock.Advance(std::chrono::microseconds(100));
  }
  Reopen();
  return Bytes(stored.loaded_bytes - before);
}

}  // namespace truce::test
