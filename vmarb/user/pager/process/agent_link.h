// The pager's end of the connection to one agent: requests, answers, and the pipe that pages come
// through. It checks every answer against the request.

#pragma once

#include <optional>
#include <span>
#include <vector>

#include "base/fd.h"
#include "base/units.h"
#include "vmarb/user/pager/swap/page_buffer.h"
#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

struct AgentAnswer {
  // Consecutive pages that were asked for.
  struct Piece {
    Range range;
    uint64_t first = 0;  // Its place in `pages`.
    bool moved = false;  // Otherwise each of its pages has either stayed, or held only zeros.
  };

  AgentMessage::Kind kind = AgentMessage::Kind::kReady;
  // kAttached.
  bool equipped = false;
  Fd userfault;
  // kProgramRequest.
  ProgramRequest request;
  // kTaken.
  bool postponed = false;
  std::vector<Piece> pieces;
  std::vector<Range> shared;
  PageBuffer pages;
};

class AgentLink {
 public:
  explicit AgentLink(Fd socket = Fd()) : socket_(std::move(socket)) {}

  int fd() const { return socket_.get(); }
  // False once the agent has hung up, or said something out of turn.
  bool open() const { return socket_.valid(); }
  void Close() { socket_.Reset(); }
  bool idle() const { return open() && !awaited_; }
  bool taking() const { return open() && awaited_ == AgentMessage::Kind::kTaken; }
  // When the request that is under way was made.
  Instant asked_at() const { return asked_at_; }

  // All of these require idle(), and are false if nothing was sent. `fd` is /dev/userfaultfd or -1
  // for kAttach, and the userfaultfd for kInherit.
  bool Attach(PagerMessage::Kind kind, int fd, Instant now);
  // Asks for as much of `ranges` as fits, which asked() then gives.
  bool Take(std::span<const Range> ranges, Instant now);
  // These two take at most kRunPages ranges.
  bool Unshare(std::span<const Range> ranges, Instant now);
  bool Discard(std::span<const Range> ranges, Instant now);
  bool Release(Instant now);
  // These two at any time.
  void Abort();
  void Proceed(bool involves_evicted);

  std::span<const Range> asked() const { return asked_; }
  std::optional<AgentAnswer> Receive();
  // A large pipe counts against its user's quota, so it is shrunk between bursts.
  void Rest();

 private:
  bool Send(PagerMessage::Kind kind, std::span<const Range> ranges, std::span<const int> fds,
            AgentMessage::Kind answer, Instant now);
  bool Collect(const AgentMessage& message, AgentAnswer& answer);

  Fd socket_;
  Fd pipe_;
  uint64_t pipe_pages_ = 0;  // 0 while it is shrunk.
  std::optional<AgentMessage::Kind> awaited_;
  Instant asked_at_;
  std::vector<Range> asked_;
  PageBuffer arriving_;
};

}  // namespace truce
