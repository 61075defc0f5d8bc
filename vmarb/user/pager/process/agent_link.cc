#include "vmarb/user/pager/process/agent_link.h"

#include <unistd.h>

#include <algorithm>

#include "base/check.h"
#include "vmarb/user/protocol/packet.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce {
namespace {

using Answer = AgentMessage::Kind;
using Request = PagerMessage::Kind;

}  // namespace

bool AgentLink::Attach(int device, Instant now) {
  return SendWithPipe(Request::kAttach, device < 0 ? std::vector<int>() : std::vector{device}, now);
}

bool AgentLink::Inherit(int userfault, int fork_gate, Instant now) {
  return SendWithPipe(Request::kInherit, {userfault, fork_gate}, now);
}

bool AgentLink::Take(std::span<const Range> ranges, Instant now) {
  // An earlier kClear could not be sent. The pages that are still staged would pass for these.
  if (staging_in_use_) {
    Clear(now);
    return false;
  }
  // The agent fills the pipe before it answers, so limit the request to the pipe's size.
  for (uint64_t size = kRunSize; pipe_pages_ == 0 && size >= kPageSize; size /= 2) {
    if (fcntl(pipe_.get(), F_SETPIPE_SZ, size) >= 0) pipe_pages_ = size / kPageSize;
  }
  asked_.clear();
  uint64_t pages = 0;
  for (const Range range : ranges) {
    if (pages == pipe_pages_) break;
    asked_.push_back(Range::OfPages(range.begin, std::min(range.pages(), pipe_pages_ - pages)));
    pages += asked_.back().pages();
  }
  // Allocate the buffer first. Once the pages have moved, a failure would lose them.
  arriving_ = PageBuffer::Allocate(pages);
  if (arriving_.empty() || !Send({Request::kTake}, asked_, {}, Answer::kTaken, now)) return false;
  staging_in_use_ = true;
  arriving_.Populate();
  return true;
}

bool AgentLink::Return(uint32_t first_staged, Range destination, Instant now) {
  asked_ = {destination};
  return Send({.kind = Request::kReturn, .first_staged = first_staged}, asked_, {},
              Answer::kReturned, now);
}

bool AgentLink::Clear(Instant now) {
  staging_in_use_ = !Send({Request::kClear}, {}, {}, Answer::kReady, now);
  return !staging_in_use_;
}

bool AgentLink::Unshare(std::span<const Range> ranges, Instant now) {
  return Send({Request::kUnshare}, ranges, {}, Answer::kReady, now);
}

bool AgentLink::Discard(std::span<const Range> ranges, Instant now) {
  return Send({Request::kDiscard}, ranges, {}, Answer::kReady, now);
}

bool AgentLink::Release(Instant now) {
  pipe_.Reset();
  return Send({Request::kRelease}, {}, {}, Answer::kReady, now);
}

void AgentLink::Abort() { SendMessage(fd(), PagerMessage{.kind = Request::kAbort}); }

bool AgentLink::Proceed(bool involves_evicted) {
  return SendMessage(fd(),
                     PagerMessage{.kind = Request::kProceed, .involves_evicted = involves_evicted});
}

std::optional<AgentAnswer> AgentLink::Receive() {
  AgentMessage message;
  Packet packet = ReceiveMessage(fd(), message);
  if (packet.state == Packet::State::kNoneYet) return std::nullopt;

  AgentAnswer answer = {.kind = message.kind,
                        .equipped = message.equipped != 0,
                        .userfault = std::move(packet.fd),
                        .fork_gate = std::move(packet.second_fd),
                        .request = message.request,
                        .postponed = message.postponed != 0};
  const bool received = packet.state == Packet::State::kReceived;
  if (received && message.kind == Answer::kProgramRequest) return answer;
  if (!received || message.kind != awaited_ || (taking() && !Collect(message, answer))) {
    Close();
    return std::nullopt;
  }
  if (returning()) answer.returned = ReturnedIn(message);
  awaited_.reset();
  return answer;
}

void AgentLink::Rest() {
  if (pipe_pages_ == 0 || !idle()) return;
  fcntl(pipe_.get(), F_SETPIPE_SZ, kPageSize);
  pipe_pages_ = 0;
}

bool AgentLink::SendWithPipe(Request kind, std::vector<int> fds, Instant now) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return false;
  pipe_.Reset(ends[0]);
  const Fd write_end(ends[1]);
  fcntl(pipe_.get(), F_SETFL, O_NONBLOCK);
  pipe_pages_ = 0;
  fds.insert(fds.begin(), write_end.get());
  return Send({kind}, {}, fds, Answer::kAttached, now);
}

bool AgentLink::Send(PagerMessage message, std::span<const Range> ranges, std::span<const int> fds,
                     Answer answer, Instant now) {
  TRUCE_CHECK(!awaited_ && ranges.size() <= kRunPages);
  message.range_count = static_cast<uint32_t>(ranges.size());
  std::ranges::copy(ranges, message.ranges.begin());
  if (!SendMessage(fd(), message, fds)) return false;
  awaited_ = answer;
  asked_at_ = now;
  return true;
}

std::vector<Range> AgentLink::ReturnedIn(const AgentMessage& message) const {
  std::vector<Range> returned;
  for (uint64_t i = 0; i < asked_[0].pages(); ++i) {
    if (message.fates[i] != PageFate::kMoved) continue;
    Append(returned, Range::OfPages(asked_[0].begin + i * kPageSize, 1));
  }
  return returned;
}

bool AgentLink::Collect(const AgentMessage& message, AgentAnswer& answer) {
  answer.pages = std::exchange(arriving_, {});
  if (answer.postponed) return true;
  for (uint64_t done = 0, size = answer.pages.pages() * kPageSize; done < size;) {
    const ssize_t got = read(pipe_.get(), answer.pages.page(0) + done, size - done);
    if (got <= 0) return false;
    done += got;
  }
  uint64_t index = 0;
  for (const Range range : asked_) {
    for (uint64_t page = range.begin; page < range.end; page += kPageSize, ++index) {
      const PageFate fate = message.fates[index];
      const bool moved = fate == PageFate::kMoved || !IsZeroPage(answer.pages.page(index));
      if (!moved && fate == PageFate::kShared) Append(answer.shared, Range::OfPages(page, 1));
      if (page == range.begin || moved != answer.pieces.back().moved) {
        answer.pieces.push_back({{page, page}, index, moved});
      }
      answer.pieces.back().range.end += kPageSize;
    }
  }
  return true;
}

}  // namespace truce
