// A policy that runs in the program. Its events go through a ring in shared memory, which the
// library empties when it is asked for victims, or told that the ring is half full.

#pragma once

#include <deque>
#include <functional>

#include "vmarb/user/pager/aging/chooser.h"
#include "vmarb/user/pager/objects/object_link.h"

namespace truce {

class RemotePolicy final : public Chooser {
 public:
  // After this it names no victims until it has answered.
  static constexpr Duration kDeadline = std::chrono::milliseconds(20);

  // `list_runs` gives the runs that it should know, for a new start after it has fallen far behind.
  RemotePolicy(ObjectLink& link, std::function<std::vector<uint64_t>()> list_runs)
      : link_(link), list_runs_(std::move(list_runs)) {}

  uint32_t events() const override { return link_.setup().events; }
  void Notify(PageEvent event, uint64_t run) override;
  std::optional<std::vector<uint64_t>> Choose(size_t count, Instant now) override;

  // Asks now for what Choose will want, so that the answer is there by then.
  void AskAhead(size_t count, Instant now);
  // Moves events to the ring, and sends what is due. True if some must wait for room.
  bool Publish();
  void HearVictims(uint64_t count);

 private:
  ObjectLink& link_;
  const std::function<std::vector<uint64_t>()> list_runs_;

  std::deque<uint64_t> backlog_;
  size_t listed_runs_ = 0;
  bool events_lost_ = false;
  uint64_t written_ = 0;
  uint64_t written_at_last_call_ = 0;

  size_t wanted_ = 0;  // Not 0 while it owes an answer.
  bool asked_ = false;
  Instant deadline_;
  std::optional<std::vector<uint64_t>> answer_;
};

}  // namespace truce
