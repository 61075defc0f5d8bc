#include "cache/store/flusher.h"

#include <pthread.h>

#include "base/blocking.h"
#include "base/clock.h"

namespace truce {
namespace {

constexpr int kThreads = 4;
// A file with less than this dirty may pass the limit by half, so that saving a small file does not
// queue behind a large copy.
constexpr Frames kLightWriter = ToFrames(KiB(256));

}  // namespace

Flusher::Flusher() {
  for (int i = 0; i < kThreads; ++i) {
    pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), "truce-flush");
  }
}

Flusher::~Flusher() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  work_.SignalAll();
}

void Flusher::SetLimit(Frames limit) {
  const MutexLock lock(mutex_);
  limit_ = limit;
  Reassess();
}

Errno Flusher::AwaitRoom(const Client& client) {
  const MutexLock lock(mutex_);
  while (flowing_ >= (client.dirty_ < kLightWriter ? limit_ * 3 / 2 : limit_)) {
    BlockingWatch::AboutToBlock();
    progress_.Wait(mutex_);
  }
  return refused_ >= limit_ * 2 ? refusal_ : kOk;
}

void Flusher::Report(Client& client, Frames dirty, Errno error) {
  const MutexLock lock(mutex_);
  const Frames flowing_before = flowing_;
  (client.failing_ ? refused_ : flowing_) -= client.dirty_;
  client.dirty_ = dirty;
  client.failing_ = !error.ok();
  (client.failing_ ? refused_ : flowing_) += client.dirty_;
  if (client.failing_) refusal_ = error;
  if (dirty == Frames(0)) Unschedule(client);
  if (flowing_ < flowing_before) progress_.SignalAll();
  Reassess();
}

void Flusher::Schedule(Client& client, Instant due) {
  const MutexLock lock(mutex_);
  if (client.appointment_ && (*client.appointment_)->first <= due) return;
  Unschedule(client);
  client.appointment_ = agenda_.emplace(due, &client);
  const bool next_up = agenda_.size() <= kThreads || *client.appointment_ == agenda_.begin();
  if (!client.running_ && (next_up || crowded_ || due <= SystemClock().Now())) work_.Signal();
}

void Flusher::Cancel(Client& client) {
  const MutexLock lock(mutex_);
  while (client.running_) progress_.Wait(mutex_);
  Unschedule(client);
}

void Flusher::Hurry() {
  const MutexLock lock(mutex_);
  hurry_until_ = SystemClock().Now() + kWriteBackDelay;
  work_.Signal();
}

Frames Flusher::dirty() const {
  const MutexLock lock(mutex_);
  return flowing_ + refused_;
}

void Flusher::Work() {
  while (Client* client = Next()) {
    client->Flush();
    const MutexLock lock(mutex_);
    client->running_ = false;
    progress_.SignalAll();
  }
}

Flusher::Client* Flusher::Next() {
  const MutexLock lock(mutex_);
  while (!stopping_) {
    const Instant now = SystemClock().Now();
    Instant next_due = kNever;
    for (const auto& appointment : agenda_) {
      const auto [due, client] = appointment;  // A copy, for Unschedule erases it.
      if (client->running_) continue;
      if (due <= now || (!client->failing_ && (crowded_ || due <= hurry_until_))) {
        Unschedule(*client);
        client->running_ = true;
        // This may take long, so another thread watches the agenda meanwhile.
        if (!agenda_.empty()) work_.Signal();
        return client;
      }
      next_due = std::min(next_due, due);
      if (!client->failing_) break;
    }
    next_due == kNever ? work_.Wait(mutex_) : static_cast<void>(work_.WaitUntil(mutex_, next_due));
  }
  return nullptr;
}

void Flusher::Reassess() {
  const bool was_crowded = crowded_;
  crowded_ = flowing_ > (was_crowded ? limit_ * 3 / 8 : limit_ / 2);
  if (crowded_ && !was_crowded) work_.SignalAll();
}

void Flusher::Unschedule(Client& client) {
  if (client.appointment_) agenda_.erase(*client.appointment_);
  client.appointment_.reset();
}

}  // namespace truce
