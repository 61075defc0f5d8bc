// Stands in for a replacement policy that runs inside the program. Page events reach it through
// a ring in shared memory. libtruce drains the ring when we ask for victims, or say that it is
// half full.

#pragma once

#include <deque>
#include <functional>

#include "vmarb/user/pager/aging/chooser.h"
#include "vmarb/user/pager/objects/object_link.h"

namespace truce {

class RemotePolicy final : public Chooser {
 public:
  // If the policy takes longer than this to answer, Choose returns no victims until it does.
  static constexpr Duration kDeadline = std::chrono::milliseconds(20);

  // `list_runs` lists the runs that the policy should know. They are all sent again if the policy
  // falls so far behind that events are dropped.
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

  size_t wanted_ = 0;  // How many victims we want. Not 0 while the policy owes an answer.
  bool asked_ = false;
  Instant deadline_;
  std::optional<std::vector<uint64_t>> answer_;
};

}  // namespace truce
