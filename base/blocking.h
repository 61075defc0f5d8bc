// Lets a thread that others depend on hand its work to another thread before it blocks.

#pragma once

#include <functional>
#include <utility>

namespace truce {

// While this lives, the first AboutToBlock of its thread calls `react`.
class BlockingWatch {
 public:
  explicit BlockingWatch(std::function<void()> react) : react_(std::move(react)) {
    current_ = this;
  }
  ~BlockingWatch() { current_ = nullptr; }
  BlockingWatch(const BlockingWatch&) = delete;
  BlockingWatch& operator=(const BlockingWatch&) = delete;

  // Call it before I/O or a wait. Locks may be held, so `react` may take only a lock under which no
  // other is taken.
  static void AboutToBlock() {
    if (const BlockingWatch* watch = std::exchange(current_, nullptr)) watch->react_();
  }

 private:
  static inline thread_local BlockingWatch* current_ = nullptr;
  std::function<void()> react_;
};

}  // namespace truce
