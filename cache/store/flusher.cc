#include "cache/store/flusher.h"

#include <pthread.h>

#include <algorithm>

#include "base/blocking.h"
#include "base/clock.h"

namespace truce {
namespace {

constexpr size_t kFlushThreads = 4;
constexpr Frames kSmallWriter = ToFrames(KiB(256));

}  // namespace

Flusher::Flusher() {
  for (size_t i = 0; i < kFlushThreads; ++i) {
    pthread_setname_np(threads_.emplace_back([this] { Work(); }).native_handle(), "truce-flush");
  }
}

Flusher::~Flusher() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  work_.SignalAll();
}

StoreLoad Flusher::load() {
  const MutexLock lock(mutex_);
  return {all_.pending, all_.refused, drain_rate_.In(std::chrono::seconds(1), SystemClock().Now())};
}

void Flusher::SetLimits(const DirtyLimits& limits) {
  const MutexLock lock(mutex_);
  if (limits.pending > limits_.pending) progress_.SignalAll();
  limits_ = limits;
  UpdateOverThreshold();
}

Frames Flusher::batch_limit() const {
  const MutexLock lock(mutex_);
  return limits_.batch;
}

Frames Flusher::dirty() const {
  const MutexLock lock(mutex_);
  return all_.pending + all_.refused;
}

void Flusher::AwaitRoomToWrite(pid_t writer) {
  const MutexLock lock(mutex_);
  while (MustWait(writer)) {
    BlockingWatch::AboutToBlock();
    progress_.Wait(mutex_);
  }
}

Errno Flusher::Refusal() const {
  const MutexLock lock(mutex_);
  return all_.refused >= limits_.refused ? last_error_ : kOk;
}

Errno Flusher::AwaitRoomToFault(Client& client) {
  const MutexLock lock(mutex_);
  while (FaultMustWait(client)) {
    BlockingWatch::AboutToBlock();
    progress_.Wait(mutex_);
  }
  return from_mappings_.refused >= limits_.refused * 2 ? last_error_ : kOk;
}

void Flusher::Report(Client& client, const DirtyReport& report, Instant due) {
  const MutexLock lock(mutex_);
  const Frames pending_before = all_.pending;
  ClientState& state = clients_[&client];
  Count(report, 1);
  Count(std::exchange(state.report, report), -1);
  if (!report.error.ok()) last_error_ = report.error;
  if (all_.pending < pending_before) progress_.SignalAll();
  UpdateOverThreshold();
  if (report.dirty == Frames(0)) {
    Unschedule(state);
    EraseIfIdle(client);
  } else if (due != kNever) {
    Reschedule(client, state, due);
  }
}

void Flusher::AwaitIdle(Client& client) {
  const MutexLock lock(mutex_);
  while (clients_.contains(&client)) progress_.Wait(mutex_);
}

void Flusher::Hurry() {
  const MutexLock lock(mutex_);
  hurry_until_ = SystemClock().Now() + kWriteBackDelay;
  if (!schedule_.empty()) work_.Signal();
}

void Flusher::BeginSave() {
  const MutexLock lock(mutex_);
  drain_rate_.BeginWrite(SystemClock().Now());
}

void Flusher::EndSave(Bytes saved) {
  const MutexLock lock(mutex_);
  drain_rate_.EndWrite(SystemClock().Now(), saved);
}

void Flusher::Work() {
  while (Client* client = Next()) {
    client->Flush();
    const MutexLock lock(mutex_);
    clients_.at(client).running = false;
    EraseIfIdle(*client);
    progress_.SignalAll();
  }
}

Flusher::Client* Flusher::Next() {
  const MutexLock lock(mutex_);
  while (!stopping_) {
    const Instant now = SystemClock().Now();
    Instant next_due = kNever;
    for (const auto& entry : schedule_) {
      const auto [due, client] = entry;  // A copy, because Unschedule erases the entry.
      ClientState& state = clients_.at(client);
      if (state.running) continue;
      const bool failing = !state.report.error.ok();
      if (due <= now || (!failing && (over_threshold_ || due <= hurry_until_))) {
        Unschedule(state);
        state.running = true;
        // The flush may take long, so another thread watches the schedule meanwhile.
        if (!schedule_.empty()) work_.Signal();
        return client;
      }
      next_due = std::min(next_due, due);
      if (!failing) break;
    }
    next_due == kNever ? work_.Wait(mutex_) : static_cast<void>(work_.WaitUntil(mutex_, next_due));
  }
  return nullptr;
}

void Flusher::Count(const DirtyReport& report, int sign) {
  const Frames change = report.dirty * sign;
  if (change == Frames(0)) return;
  const auto part = report.error.ok() ? &Totals::pending : &Totals::refused;
  all_.*part += change;
  if (report.from_mapping) from_mappings_.*part += change;
  if (report.error.ok() && (pending_by_writer_[report.writer] += change) == Frames(0)) {
    pending_by_writer_.erase(report.writer);
  }
}

void Flusher::Reschedule(Client& client, ClientState& state, Instant due) {
  if (state.scheduled && (*state.scheduled)->first <= due) return;
  Unschedule(state);
  state.scheduled = schedule_.emplace(due, &client);
  // Usually a thread is already waiting for an earlier entry. Wake one if this entry is the first,
  // or if the clients of all earlier entries may be running.
  const bool is_next = schedule_.size() <= kFlushThreads || *state.scheduled == schedule_.begin();
  if (!state.running && (is_next || over_threshold_ || due <= SystemClock().Now())) work_.Signal();
}

void Flusher::Unschedule(ClientState& state) {
  if (state.scheduled) schedule_.erase(*state.scheduled);
  state.scheduled.reset();
}

void Flusher::EraseIfIdle(Client& client) {
  const ClientState& state = clients_.at(&client);
  if (state.report.dirty == Frames(0) && !state.running) clients_.erase(&client);
}

// Flushing stops well below where it starts, so that the threads are woken for many files at once.
void Flusher::UpdateOverThreshold() {
  const bool was_over = over_threshold_;
  over_threshold_ = all_.pending > (was_over ? limits_.pending * 3 / 8 : limits_.pending / 2);
  if (over_threshold_ && !was_over) work_.SignalAll();
}

// A writer waits when the store's pending data plus its own reach twice the limit. So a lone writer
// stops at the limit, and however many writers have stopped, there is room left for a new one.
bool Flusher::MustWait(pid_t writer) const {
  if (all_.pending < limits_.pending) return false;
  const auto found = pending_by_writer_.find(writer);
  const Frames own = found != pending_by_writer_.end() ? found->second : Frames(0);
  if (own < kSmallWriter && all_.pending < limits_.pending_for_small_writers) return false;
  return all_.pending + own >= limits_.pending * 2;
}

// Any file that is open for writing could be mapped, but most are not. So a file's reads are
// throttled at a higher limit, unless we have seen writes from a mapping of it.
bool Flusher::FaultMustWait(Client& client) const {
  if (from_mappings_.pending < limits_.pending) return false;
  const auto found = clients_.find(&client);
  return (found != clients_.end() && found->second.report.from_mapping) ||
         from_mappings_.pending >= limits_.pending_for_small_writers * 2;
}

}  // namespace truce
