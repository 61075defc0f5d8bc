#include "fs/store/volume/disk/data_file.h"

#include <unistd.h>

#include <atomic>

#include "fs/store/file_io.h"
#include "fs/store/volume/format/format.h"

namespace truce::volume {
namespace {

class PlainDataFile final : public DataFile {
 public:
  explicit PlainDataFile(Fd fd) {
    file_.fd = std::move(fd);
    file_.kind = FilesystemKindOf(file_.fd.get());
    BypassCache(file_);
  }

  Errno Read(int64_t address, Buffers buffers) override {
    TRUCE_TRY_ASSIGN(const int64_t got, ReadFile(file_, address * kBlockSize, buffers));
    return got == SizeOf(buffers) ? kOk : Errno(EIO);
  }

  Errno Write(int64_t address, Buffers buffers) override {
    Bytes cached;
    const Errno written = WriteFile(file_, address * kBlockSize, buffers, cached);
    unsynced_ = true;
    if (cached > Bytes(0) && file_.kind != FilesystemKind::kMemory) {
      TRUCE_TRY(Sync());
      DropCached(file_);
    }
    // Reaching the filesystem's file size limit means that the volume is full.
    return written.code() == EFBIG ? Errno(ENOSPC) : written;
  }

  Errno Sync() override {
    const MutexLock lock(syncing_);
    if (failure_.ok() && unsynced_.exchange(false)) failure_ = Errno::Of(fdatasync(file_.fd.get()));
    return failure_;
  }

  void Punch(Run run) override {
    fallocate(file_.fd.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, run.first * kBlockSize,
              run.count * kBlockSize);
  }

  void CutAt(int64_t address) override {
    if (lseek(file_.fd.get(), 0, SEEK_END) <= address * kBlockSize) return;
    Errno::Of(ftruncate(file_.fd.get(), address * kBlockSize)).Ignore();
  }

  bool direct() const override { return file_.direct; }

 private:
  Handle file_;
  std::atomic<bool> unsynced_ = false;
  Mutex syncing_;
  Errno failure_ ABSL_GUARDED_BY(syncing_);
};

}  // namespace

absl::StatusOr<std::unique_ptr<DataFile>> DataFile::Open(const std::filesystem::path& path,
                                                         bool read_only) {
  Fd fd(open(path.c_str(), (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC));
  if (!fd.valid()) return ErrnoError("cannot open {}", path.native());
  return std::make_unique<PlainDataFile>(std::move(fd));
}

}  // namespace truce::volume
