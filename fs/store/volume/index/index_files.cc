#include "fs/store/volume/index/index_files.h"

#include <rocksdb/file_system.h>
#include <spdlog/spdlog.h>

namespace truce::volume {
namespace {

using rocksdb::DataVerificationInfo;
using rocksdb::FileOptions;
using rocksdb::FSRandomAccessFile;
using rocksdb::FSWritableFile;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

// Dropping a log's last page makes the next append read it back, so it is not done every time.
constexpr size_t kMostCached = KiB(64).count();

// A file being written, which the log after it may have to sync.
class SharedFile {
 public:
  explicit SharedFile(std::unique_ptr<FSWritableFile> file) : file_(std::move(file)) {}

  FSWritableFile& file() { return *file_; }
  void NoteAppend(size_t size) { unsynced_ += size; }

  IOStatus Sync() {
    const MutexLock lock(mutex_);
    if (closed_ || !failure_.ok()) return failure_;
    const size_t size = unsynced_.exchange(0);
    if (size == 0 && synced_once_ && !file_->use_direct_io()) return IOStatus::OK();
    synced_once_ = true;
    failure_ = file_->Sync({}, nullptr);
    if ((cached_ += size) >= kMostCached) Drop();
    return failure_;
  }

  IOStatus Close() {
    const IOStatus synced = unsynced_ > 0 ? Sync() : IOStatus::OK();
    const MutexLock lock(mutex_);
    if (std::exchange(closed_, true)) return synced;
    Drop();
    const IOStatus closed = file_->Close({}, nullptr);
    return synced.ok() ? closed : synced;
  }

 private:
  void Drop() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    file_->InvalidateCache(0, 0).PermitUncheckedError();
    cached_ = 0;
  }

  const std::unique_ptr<FSWritableFile> file_;
  std::atomic<size_t> unsynced_ = 0;
  Mutex mutex_;
  size_t cached_ ABSL_GUARDED_BY(mutex_) = 0;
  bool synced_once_ ABSL_GUARDED_BY(mutex_) = false;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
  IOStatus failure_ ABSL_GUARDED_BY(mutex_);
};

// What has to be seen to before a write to a file. Any of them may be null.
struct Duties {
  Headroom* headroom = nullptr;
  DataFile* data = nullptr;
  std::shared_ptr<SharedFile> previous_log;
  WriteFailure* log_failure = nullptr;
};

class OrderedFile final : public rocksdb::FSWritableFileWrapper {
 public:
  OrderedFile(std::shared_ptr<SharedFile> file, Duties duties)
      : FSWritableFileWrapper(&file->file()), file_(std::move(file)), duties_(std::move(duties)) {}
  ~OrderedFile() override { Close({}, nullptr).PermitUncheckedError(); }

  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  IODebugContext* debug) override {
    if (duties_.log_failure != nullptr && !duties_.log_failure->get().ok()) return IOStatus::OK();
    IOStatus status = Prepare(bytes.size());
    if (status.ok()) {
      status = target()->Append(bytes, options, debug);
      file_->NoteAppend(bytes.size());
    }
    return Report(status);
  }
  IOStatus Append(const rocksdb::Slice& bytes, const IOOptions& options,
                  const DataVerificationInfo&, IODebugContext* debug) override {
    return Append(bytes, options, debug);
  }
  IOStatus PositionedAppend(const rocksdb::Slice& bytes, uint64_t offset, const IOOptions& options,
                            IODebugContext* debug) override {
    if (IOStatus ready = Prepare(bytes.size()); !ready.ok()) return ready;
    return target()->PositionedAppend(bytes, offset, options, debug);
  }
  IOStatus PositionedAppend(const rocksdb::Slice& bytes, uint64_t offset, const IOOptions& options,
                            const DataVerificationInfo&, IODebugContext* debug) override {
    return PositionedAppend(bytes, offset, options, debug);
  }
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return Report(file_->Sync()); }
  IOStatus Fsync(const IOOptions&, IODebugContext*) override { return Report(file_->Sync()); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return Report(file_->Close()); }

 private:
  IOStatus Prepare(size_t size) {
    if (duties_.headroom != nullptr) duties_.headroom->MakeRoom(Bytes(static_cast<int64_t>(size)));
    if (const Errno synced = duties_.data != nullptr ? duties_.data->Sync() : kOk; !synced.ok()) {
      const std::string why = "cannot sync the data file: " + ErrnoText(synced.code());
      return synced.code() == ENOSPC ? IOStatus::NoSpace(why) : IOStatus::IOError(why);
    }
    const std::shared_ptr<SharedFile> previous = std::move(duties_.previous_log);
    return previous != nullptr ? previous->Sync() : IOStatus::OK();
  }

  IOStatus Report(const IOStatus& status) const {
    if (duties_.log_failure == nullptr) return status;
    duties_.log_failure->Note(status).Ignore();
    return IOStatus::OK();
  }

  const std::shared_ptr<SharedFile> file_;
  Duties duties_;
};

// For filesystems with no direct I/O.
class UncachedFile final : public rocksdb::FSRandomAccessFileOwnerWrapper {
 public:
  using FSRandomAccessFileOwnerWrapper::FSRandomAccessFileOwnerWrapper;

  IOStatus Read(uint64_t offset, size_t size, const IOOptions& options, rocksdb::Slice* result,
                char* scratch, IODebugContext* debug) const override {
    IOStatus status = target()->Read(offset, size, options, result, scratch, debug);
    target()->InvalidateCache(0, 0).PermitUncheckedError();
    return status;
  }
  IOStatus Prefetch(uint64_t, size_t, const IOOptions&, IODebugContext*) override {
    return IOStatus::NotSupported();
  }
};

class IndexFiles final : public rocksdb::FileSystemWrapper {
 public:
  IndexFiles(const std::shared_ptr<FileSystem>& base, DataFile* data, Headroom* headroom,
             WriteFailure& failure)
      : FileSystemWrapper(base), data_(data), headroom_(headroom), failure_(failure) {}

  const char* Name() const override { return "TruceIndexFiles"; }

  IOStatus NewWritableFile(const std::string& path, const FileOptions& options,
                           std::unique_ptr<FSWritableFile>* result,
                           IODebugContext* debug) override {
    if (headroom_ != nullptr) headroom_->MakeRoom(Bytes(0));
    IOStatus status = target()->NewWritableFile(path, options, result, debug);
    if (!status.ok()) return status;
    auto file = std::make_shared<SharedFile>(std::move(*result));
    Duties duties{.headroom = headroom_, .data = path.ends_with(".sst") ? nullptr : data_};
    if (path.ends_with(".log")) {
      const MutexLock lock(mutex_);
      duties.previous_log = std::exchange(newest_log_, file);
      duties.log_failure = &failure_;
    }
    *result = std::make_unique<OrderedFile>(std::move(file), std::move(duties));
    return status;
  }

  IOStatus NewRandomAccessFile(const std::string& path, const FileOptions& options,
                               std::unique_ptr<FSRandomAccessFile>* result,
                               IODebugContext* debug) override {
    IOStatus status = target()->NewRandomAccessFile(path, options, result, debug);
    if (status.ok() && !options.use_direct_reads) {
      *result = std::make_unique<UncachedFile>(std::move(*result));
    }
    return status;
  }

 private:
  DataFile* const data_;
  Headroom* const headroom_;
  WriteFailure& failure_;
  Mutex mutex_;
  std::shared_ptr<SharedFile> newest_log_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

Errno WriteFailure::Note(const rocksdb::Status& status) {
  Errno none;
  if (!status.ok() &&
      first_.compare_exchange_strong(none, Errno(status.IsNoSpace() ? ENOSPC : EIO))) {
    spdlog::error("the volume takes no more changes until it is mounted again: {}",
                  status.ToString());
  }
  return first_;
}

std::shared_ptr<rocksdb::FileSystem> MakeIndexFiles(std::shared_ptr<rocksdb::FileSystem> base,
                                                    DataFile* data, Headroom* headroom,
                                                    WriteFailure& failure) {
  if (base == nullptr) base = rocksdb::FileSystem::Default();
  return std::make_shared<IndexFiles>(base, data, headroom, failure);
}

}  // namespace truce::volume
