#include "fs/store/directory/name_reader.h"

#include <unistd.h>

#include <array>

namespace truce {
namespace {

struct alignas(dirent64) DirentBatch : std::array<char, 4096> {};

// Returns the bytes read, which are 0 at the end.
Result<int64_t> ReadBatch(const Handle& directory, DirentBatch& batch) {
  const ssize_t got = getdents64(directory.fd.get(), batch.data(), batch.size());
  if (got >= 0) return got;
  if (errno == ENOENT) return 0;  // The directory has been removed.
  return Errno::Last();
}

}  // namespace

Errno ReadNames(Handle& directory, int64_t offset, DirentVisitor visit) {
  DirentBatch batch;
  while (true) {
    int64_t size = 0;
    {
      const MutexLock lock(directory.position);
      TRUCE_TRY(Errno::Of(lseek(directory.fd.get(), offset, SEEK_SET)));
      TRUCE_TRY_ASSIGN(size, ReadBatch(directory, batch));
    }
    if (size == 0) return kOk;
    for (int64_t at = 0; at < size;) {
      const auto& record = *reinterpret_cast<const dirent64*>(&batch[at]);
      at += record.d_reclen;
      offset = record.d_off;
      if (!visit(record)) return kOk;
    }
  }
}

bool NameReader::SkipTo(int64_t offset) {
  size_t at = 0;
  for (int64_t reached = start_; reached != offset; at += RecordAt(at).d_reclen) {
    if (at == records_.size()) return false;
    reached = RecordAt(at).d_off;
  }
  records_.erase(records_.begin(), records_.begin() + static_cast<ptrdiff_t>(at));
  start_ = offset;
  return true;
}

Errno NameReader::Visit(DirentVisitor visit) {
  if (!positioned_ && start_ != 0) {
    TRUCE_TRY(Errno::Of(lseek(directory_->fd.get(), start_, SEEK_SET)));
  }
  positioned_ = true;
  for (size_t at = 0;; at += RecordAt(at).d_reclen) {
    if (at == records_.size() && directory_ != nullptr) {
      DirentBatch batch;
      TRUCE_TRY_ASSIGN(const int64_t size, ReadBatch(*directory_, batch));
      records_.insert(records_.end(), batch.begin(), batch.begin() + size);
      if (size == 0) directory_.reset();
    }
    if (at == records_.size() || !visit(RecordAt(at))) return kOk;
  }
}

}  // namespace truce
