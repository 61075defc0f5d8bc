#include "vmarb/user/pager/events/userfault_file.h"

#include <poll.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>

#include "vmarb/user/protocol/kernel_abi.h"

namespace truce {
namespace {

using Outcome = UserfaultFile::Outcome;

uffdio_range KernelRange(Range range) { return {range.begin, range.size()}; }

Outcome OutcomeOf(int error) {
  switch (error) {
    case EAGAIN:
    case ENOMEM:
    case EINTR:
      return Outcome::kTryAgain;
    case EEXIST:
      return Outcome::kPresent;
    case ESRCH:
      return Outcome::kGone;
    default:
      return Outcome::kNotMapped;
  }
}

UserfaultFile::Progress ProgressOf(int result, int64_t bytes) {
  // After partial progress the kernel always reports EAGAIN. The next call gets the real error.
  if (result == 0 || bytes > 0) return {.pages = bytes / kPageSize};
  return {.outcome = OutcomeOf(errno)};
}

}  // namespace

UserfaultFile::UserfaultFile(Fd fd) : fd_(std::move(fd)) { fcntl(fd_.get(), F_SETFL, O_NONBLOCK); }

bool UserfaultFile::enabled() const {
  pollfd state = {fd(), POLLIN};
  return poll(&state, 1, 0) >= 0 && (state.revents & POLLERR) == 0;
}

bool UserfaultFile::HasMessage() const {
  pollfd state = {fd(), POLLIN};
  return poll(&state, 1, 0) > 0 && (state.revents & POLLIN) != 0;
}

std::optional<uffd_msg> UserfaultFile::Read() const {
  uffd_msg message{};
  // Use RWF_NOWAIT, because the process shares this open file and could clear O_NONBLOCK.
  iovec data = {&message, sizeof(message)};
  ssize_t size = preadv2(fd(), &data, 1, -1, RWF_NOWAIT);
  if (size < 0 && errno == EOPNOTSUPP) size = read(fd(), &message, sizeof(message));
  return size == sizeof(message) ? std::optional(message) : std::nullopt;
}

Outcome UserfaultFile::Probe() const {
  // UFFDIO_CONTINUE always fails on private memory, but the kernel first checks for outstanding
  // events and for a dead process. So the error code tells us about both.
  uffdio_continue request = {.range = KernelRange(Range::OfPages(uint64_t{1} << 32, 1))};
  const Outcome outcome = OutcomeOf(ioctl(fd(), UFFDIO_CONTINUE, &request) == 0 ? 0 : errno);
  return outcome == Outcome::kTryAgain || outcome == Outcome::kGone ? outcome : Outcome::kDone;
}

UserfaultFile::Progress UserfaultFile::Copy(Range range, const std::byte* content,
                                            bool write_protected) const {
  uffdio_copy request = {.dst = range.begin,
                         .src = reinterpret_cast<uint64_t>(content),
                         .len = range.size(),
                         .mode = write_protected ? UFFDIO_COPY_MODE_WP : 0};
  const int result = ioctl(fd(), UFFDIO_COPY, &request);
  return ProgressOf(result, request.copy);
}

UserfaultFile::Progress UserfaultFile::Zero(Range range) const {
  uffdio_zeropage request = {.range = KernelRange(range)};
  const int result = ioctl(fd(), UFFDIO_ZEROPAGE, &request);
  return ProgressOf(result, request.zeropage);
}

Outcome UserfaultFile::Poison(uint64_t page) const {
  abi::Poison request = {.range = KernelRange(Range::OfPages(page, 1))};
  if (ioctl(fd(), abi::kPoison, &request) == 0) return Outcome::kDone;
  const Outcome outcome = OutcomeOf(errno);
  Wake(page);
  // The call also fails if the mapping has just moved. An event is then outstanding, so try again.
  return Probe() == Outcome::kTryAgain ? Outcome::kTryAgain : outcome;
}

void UserfaultFile::Wake(uint64_t page) const {
  uffdio_range request = KernelRange(Range::OfPages(page, 1));
  ioctl(fd(), UFFDIO_WAKE, &request);
}

bool UserfaultFile::Register(Range range) const {
  uffdio_register request = {.range = KernelRange(range),
                             .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP};
  return ioctl(fd(), UFFDIO_REGISTER, &request) == 0;
}

bool UserfaultFile::RegisterForEventsOnly(Range range) const {
  uffdio_register request = {.range = KernelRange(range), .mode = UFFDIO_REGISTER_MODE_WP};
  return ioctl(fd(), UFFDIO_REGISTER, &request) == 0;
}

void UserfaultFile::Unregister(Range range) const {
  uffdio_range request = KernelRange(range);
  ioctl(fd(), UFFDIO_UNREGISTER, &request);
}

}  // namespace truce
