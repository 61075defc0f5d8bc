#include "vmarb/user/agent/fence.h"

#include <pthread.h>

#include <atomic>
#include <ctime>

#include "vmarb/user/agent/page_mover.h"
#include "vmarb/user/agent/system_call.h"

namespace truce::agent {
namespace {

// Recursive, as another preloaded library may allocate within its own mremap.
pthread_mutex_t turn = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
std::atomic<int> forks_under_way = 0;

// For a second at most, as a fork's other handlers may be waiting for this very thread.
void AwaitForks() {
  constexpr timespec kPause = {.tv_sec = 0, .tv_nsec = 100'000};
  for (int pauses = 0; forks_under_way > 0 && pauses < 10'000; ++pauses) {
    Call(SYS_nanosleep, &kPause, nullptr);
  }
}

// No fault is served while an event is outstanding.
void AwaitPager(Range gate) {
  const int saved_errno = errno;
  PageMover::Discard({&gate, 1});
  *reinterpret_cast<const volatile char*>(gate.begin);
  errno = saved_errno;
}

}  // namespace

Fence::Fence(const Shared& shared) : shared_(shared) {
  // A handler may never return, or may wait for a thread that wants its turn.
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &signals_before_);
  pthread_mutex_lock(&turn);
  if (!shared_.pages_away) return;
  AwaitForks();
  AwaitPager(shared_.memory.fence_entry());
}

Fence::~Fence() {
  if (shared_.pages_away) AwaitPager(shared_.memory.fence_exit());
  pthread_mutex_unlock(&turn);
  pthread_sigmask(SIG_SETMASK, &signals_before_, nullptr);
}

void Fence::BeforeFork() {
  pthread_mutex_lock(&turn);
  ++forks_under_way;
  pthread_mutex_unlock(&turn);
}

void Fence::AfterForkInParent() { --forks_under_way; }

void Fence::AfterForkInChild() {
  turn = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  forks_under_way = 0;
}

}  // namespace truce::agent
