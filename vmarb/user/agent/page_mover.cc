#include "vmarb/user/agent/page_mover.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include <algorithm>

#include "vmarb/user/protocol/kernel_abi.h"

namespace truce::agent {

Descriptor PageMover::NewUserfault(const Descriptor& device) {
  constexpr int kFlags = O_CLOEXEC | O_NONBLOCK;
  return Descriptor(device.valid() ? Call(SYS_ioctl, device.get(), USERFAULTFD_IOC_NEW, kFlags)
                                   : Call(SYS_userfaultfd, kFlags));
}

void PageMover::Attach(Descriptor userfault, Descriptor fork_gate, Descriptor pipe) {
  userfault_ = std::move(userfault);
  fork_gate_ = std::move(fork_gate);
  pipe_ = std::move(pipe);
}

bool PageMover::Take(std::span<const Range> ranges, std::span<PageFate, kRunPages> fates) {
  // The kernel moves locked pages only into a locked range. Unlock the staging area, which mlockall
  // may have locked, so that locked pages stay where they are.
  Call(SYS_munlock, staging_.begin, kRunSize);
  uint64_t asked = 0;
  for (const Range range : ranges) {
    if (range.pages() > kRunPages - asked) break;
    Move(range, staging_.begin + asked * kPageSize, &fates[asked]);
    asked += range.pages();
  }

  // A move that races with a change to a page table entry can move more pages than the kernel
  // reports. So send the pager the whole area. Once it is unregistered, empty slots read as zeros.
  const std::span used = fates.first(asked);
  if (std::ranges::count(used, PageFate::kMoved) < std::ssize(used)) UnregisterStaging();
  return Splice(Range::OfPages(staging_.begin, asked));
}

bool PageMover::Return(uint32_t first, Range destination,
                       std::span<PageFate, kRunPages> fates) const {
  const Range staged = Range::OfPages(staging_.begin + first * kPageSize, destination.pages());
  return Move(staged.Clip(staging_), destination.begin, fates.data());
}

void PageMover::Clear() const {
  // Unregister first. Discarding registered memory blocks until the pager reads the event, which is
  // forever if the pager has just died.
  UnregisterStaging();
  Discard({&staging_, 1});
  uffdio_register staging = {.range = {staging_.begin, kRunSize},
                             .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP};
  Call(SYS_ioctl, userfault_.get(), UFFDIO_REGISTER, &staging);
}

void PageMover::Unshare(std::span<const Range> ranges) {
  for (const Range range : ranges)
    Call(SYS_madvise, range.begin, range.size(), MADV_POPULATE_WRITE);
}

void PageMover::Discard(std::span<const Range> ranges) {
  // Unlike MADV_DONTNEED, this also drops pages that mlockall has locked.
  for (const Range range : ranges) {
    Call(SYS_madvise, range.begin, range.size(), abi::kDontNeedLocked);
  }
}

bool PageMover::Move(Range range, uint64_t destination, PageFate* fates) const {
  uint64_t page = 0;
  uint64_t stride = range.pages();
  while (page < range.pages()) {
    const uint64_t count = stride < range.pages() - page ? stride : range.pages() - page;
    abi::Move move = {.destination = destination + page * kPageSize,
                      .source = range.begin + page * kPageSize,
                      .length = count * kPageSize};
    const long result = Call(SYS_ioctl, userfault_.get(), abi::kMove, &move);
    if (move.moved > 0) {
      for (uint64_t n = move.moved / kPageSize; n > 0; --n) fates[page++] = PageFate::kMoved;
    } else if (result == -EAGAIN) {
      return false;
    } else if (result == -EINVAL && count > 1) {
      stride = count / 2;  // The range may span two mappings.
    } else {
      fates[page++] = result == -EBUSY ? PageFate::kShared : PageFate::kLeft;
    }
  }
  return true;
}

void PageMover::UnregisterStaging() const {
  uffdio_range staging = {staging_.begin, kRunSize};
  Call(SYS_ioctl, userfault_.get(), UFFDIO_UNREGISTER, &staging);
}

bool PageMover::Splice(Range pages) const {
  while (!pages.empty()) {
    iovec data = {reinterpret_cast<void*>(pages.begin), pages.size()};
    const long sent = Call(SYS_vmsplice, pipe_.get(), &data, 1, 0);
    if (sent > 0) {
      pages.begin += sent;
    } else if (sent != -EINTR && sent != -ENOMEM) {
      return false;
    }
  }
  return true;
}

}  // namespace truce::agent
