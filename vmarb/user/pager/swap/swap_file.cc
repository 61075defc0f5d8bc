#include "vmarb/user/pager/swap/swap_file.h"

#include <sys/eventfd.h>
#include <unistd.h>

#include <cerrno>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {
namespace {

off_t OffsetOf(SwapFile::Slot slot, size_t page) {
  return static_cast<off_t>(slot * kRunSize + page * kPageSize);
}

}  // namespace

SwapFile::SwapFile(Fd file)
    : file_(std::move(file)),
      direct_(fcntl(file_.get(), F_SETFL, O_DIRECT) == 0),
      finished_event_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      worker_([this] { Work(); }) {
  posix_fadvise(file_.get(), 0, 0, POSIX_FADV_RANDOM);
}

SwapFile::~SwapFile() {
  {
    const MutexLock lock(mutex_);
    stopping_ = true;
  }
  has_work_.Signal();
  worker_.join();
}

SwapFile::Slot SwapFile::StartWrite(std::span<const std::byte> data) {
  if (free_slots_.empty()) free_slots_.push_back(slots_++);
  const Slot slot = free_slots_.back();
  free_slots_.pop_back();
  Enqueue({OffsetOf(slot, 0), data.size(), data.data()});
  return slot;
}

std::vector<int> SwapFile::FinishedWrites() {
  eventfd_t count = 0;
  eventfd_read(event_fd(), &count);
  const MutexLock lock(mutex_);
  return std::exchange(finished_, {});
}

bool SwapFile::Read(Slot slot, size_t first_page, std::span<std::byte> out) const {
  const off_t offset = OffsetOf(slot, first_page);
  for (size_t done = 0; done < out.size();) {
    const ssize_t got =
        pread(file_.get(), &out[done], out.size() - done, offset + static_cast<off_t>(done));
    if (got == 0 || (got < 0 && errno != EINTR && errno != ENOMEM)) return false;
    if (got > 0) done += got;
  }
  DropCached(offset, out.size());
  return true;
}

void SwapFile::Discard(Slot slot, size_t first_page, size_t pages) {
  Enqueue({OffsetOf(slot, first_page), pages * kPageSize});
}

void SwapFile::Free(Slot slot) {
  Discard(slot, 0, kRunPages);
  free_slots_.push_back(slot);
}

void SwapFile::Enqueue(const Operation& operation) {
  const MutexLock lock(mutex_);
  queue_.push_back(operation);
  has_work_.Signal();
}

void SwapFile::Work() {
  while (true) {
    Operation operation;
    {
      const MutexLock lock(mutex_);
      while (queue_.empty() && !stopping_) has_work_.Wait(mutex_);
      if (stopping_) return;
      operation = queue_.front();
      queue_.pop_front();
    }
    if (operation.data == nullptr) {
      // Where holes cannot be punched, the space waits for the slot's next use.
      fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, operation.offset,
                static_cast<off_t>(operation.size));
      continue;
    }
    const int error = Write(operation);
    const MutexLock lock(mutex_);
    finished_.push_back(error);
    eventfd_write(event_fd(), 1);
  }
}

int SwapFile::Write(const Operation& operation) const {
  for (size_t done = 0; done < operation.size;) {
    const ssize_t put = pwrite(file_.get(), operation.data + done, operation.size - done,
                               operation.offset + static_cast<off_t>(done));
    if (put < 0 && errno != EINTR) return errno;
    if (put == 0) return ENOSPC;
    if (put > 0) done += put;
  }
  if (!direct_ && fdatasync(file_.get()) != 0) return errno;
  DropCached(operation.offset, operation.size);
  return 0;
}

void SwapFile::DropCached(off_t offset, size_t size) const {
  if (!direct_) posix_fadvise(file_.get(), offset, static_cast<off_t>(size), POSIX_FADV_DONTNEED);
}

}  // namespace truce
