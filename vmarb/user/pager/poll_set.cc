#include "vmarb/user/pager/poll_set.h"

#include <sched.h>

#include <algorithm>
#include <utility>

namespace truce {
namespace {

using namespace std::chrono_literals;

// An event stays outstanding until its thread runs again, usually within microseconds. So spin this
// many times before sleeping between retries.
constexpr int kQuickRetries = 100;
constexpr Duration kSlowRetry = 100us;

}  // namespace

void PollSet::Add(int fd, Handler handler) {
  if (fd < 0) return;
  watched_.push_back({fd, POLLIN});
  handlers_.push_back(std::move(handler));
}

void PollSet::Wait(Instant deadline, const Clock& clock) {
  const bool must_retry = std::exchange(must_retry_, false);
  retries_in_a_row_ = must_retry ? retries_in_a_row_ + 1 : 0;
  Duration timeout = std::max(deadline - clock.Now(), Duration(0));
  if (must_retry) timeout = std::min(timeout, retries_in_a_row_ > kQuickRetries ? kSlowRetry : 0ns);
  const timespec limit = {timeout / 1s, (timeout % 1s).count()};
  if (ppoll(watched_.data(), watched_.size(), &limit, nullptr) > 0) {
    const Instant now = clock.Now();
    for (size_t i = 0; i < watched_.size(); ++i) {
      if (watched_[i].revents != 0) handlers_[i](now);
    }
  } else if (must_retry) {
    sched_yield();
  }
  watched_.clear();
  handlers_.clear();
}

}  // namespace truce
