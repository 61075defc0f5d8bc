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
  Fd fork_gate;
  // kProgramRequest.
  ProgramRequest request;
  // kTaken and kReturned.
  bool postponed = false;
  // kReturned.
  std::vector<Range> returned;
  // kTaken.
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
  bool returning() const { return open() && awaited_ == AgentMessage::Kind::kReturned; }
  // When the request that is under way was made.
  Instant asked_at() const { return asked_at_; }

  // All of these require idle(), and are false if nothing was sent. PagerMessage says what they
  // ask for. `device` is /dev/userfaultfd or -1.
  bool Attach(int device, Instant now);
  bool Inherit(int userfault, int fork_gate, Instant now);
  // Asks for as much of `ranges` as fits, which asked() then gives.
  bool Take(std::span<const Range> ranges, Instant now);
  bool Return(uint32_t first_staged, Range destination, Instant now);
  bool Clear(Instant now);
  // These two take at most kRunPages ranges.
  bool Unshare(std::span<const Range> ranges, Instant now);
  bool Discard(std::span<const Range> ranges, Instant now);
  bool Release(Instant now);
  // These two at any time.
  void Abort();
  bool Proceed(bool involves_evicted);

  std::span<const Range> asked() const { return asked_; }
  std::optional<AgentAnswer> Receive();
  // A large pipe counts against its user's quota, so it is shrunk between bursts.
  void Rest();

 private:
  // Sends a new pipe, and `fds` after it.
  bool SendWithPipe(PagerMessage::Kind kind, std::vector<int> fds, Instant now);
  bool Send(PagerMessage message, std::span<const Range> ranges, std::span<const int> fds,
            AgentMessage::Kind answer, Instant now);
  std::vector<Range> ReturnedIn(const AgentMessage& message) const;
  bool Collect(const AgentMessage& message, AgentAnswer& answer);

  Fd socket_;
  Fd pipe_;
  uint64_t pipe_pages_ = 0;  // 0 while it is shrunk.
  std::optional<AgentMessage::Kind> awaited_;
  Instant asked_at_;
  std::vector<Range> asked_;
  PageBuffer arriving_;
  bool staging_in_use_ = false;  // From kTake until kClear has been sent.
};

}  // namespace truce
