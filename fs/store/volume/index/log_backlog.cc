#include "fs/store/volume/index/log_backlog.h"

#include <spdlog/spdlog.h>

namespace truce::volume {

void LogBacklog::Append(const Appender& append, std::string_view bytes) {
  const MutexLock lock(mutex_);
  if (DrainLocked().ok()) bytes.remove_prefix(append(bytes, /*late=*/false));
  if (bytes.empty()) return;
  pieces_.push_back({append, std::string(bytes)});
  if (!waiting_.exchange(true)) spdlog::warn("the volume's disk is full: changes wait for room");
  ++refusals_;  // Last, so that whoever sees the new count also sees `waiting_`.
}

Errno LogBacklog::Drain() {
  if (!waiting_) return kOk;
  const MutexLock lock(mutex_);
  return DrainLocked();
}

Errno LogBacklog::DrainLocked() {
  for (; !pieces_.empty(); pieces_.pop_front()) {
    Piece& piece = pieces_.front();
    piece.bytes.erase(0, piece.append(piece.bytes, /*late=*/true));
    if (!piece.bytes.empty()) return Errno(ENOSPC);
  }
  waiting_ = false;
  return kOk;
}

}  // namespace truce::volume
