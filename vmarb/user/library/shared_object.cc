#include "vmarb/user/library/shared_object.h"

#include <sys/mman.h>
#include <sys/stat.h>

#include <cerrno>

#include "vmarb/user/library/failure.h"

namespace truce::library {
namespace {

[[noreturn]] void FailAsShared() {
  Fail(ENOTSUP, "a shared object can only be written back, flushed, deactivated or fetched");
}

}  // namespace

SharedObject::SharedObject(int fd, size_t length, unsigned flags)
    : file_(fcntl(fd, F_DUPFD_CLOEXEC, 0)) {
  struct stat info = {};
  if (!file_.valid() || fstat(fd, &info) != 0) FailTo("share the file", errno);
  if ((flags & ~unsigned{TRUCE_READ_ONLY}) != 0) Fail(EINVAL, "a shared object takes no such flag");
  size = length != 0 ? length : info.st_size;
  if (size == 0 || size > static_cast<size_t>(info.st_size)) {
    Fail(EINVAL, "cannot share {} bytes of a file of {}; give it its size first", size,
         info.st_size);
  }
  mapping_ = Mapping::OfFile(fd, size, flags != 0 ? PROT_READ : PROT_READ | PROT_WRITE);
  data = mapping_.data();
}

void SharedObject::Request(ObjectMessage::Kind request, size_t offset, size_t length) {
  using enum ObjectMessage::Kind;
  if (request != kWriteBack && request != kFlush && request != kDeactivate &&
      request != kWillNeed) {
    FailAsShared();
  }
  if (length == 0) return;
  const size_t begin = offset / kPageSize * kPageSize;
  const size_t span = (offset + length + kPageSize - 1) / kPageSize * kPageSize - begin;
  if ((request == kWriteBack || request == kFlush) && msync(data + begin, span, MS_SYNC) != 0) {
    FailTo("write the file back", errno);
  }
  if (request == kWillNeed) madvise(data + begin, span, MADV_WILLNEED);
  if (request == kFlush || request == kDeactivate) {
    madvise(data + begin, span, MADV_DONTNEED);
    posix_fadvise(file_.get(), static_cast<off_t>(begin), static_cast<off_t>(span),
                  POSIX_FADV_DONTNEED);
  }
}

void SharedObject::SetMapped(bool /*mapped*/) { FailAsShared(); }

truce_stats SharedObject::Stats() const { FailAsShared(); }

}  // namespace truce::library
