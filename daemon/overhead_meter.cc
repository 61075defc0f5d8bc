#include "daemon/overhead_meter.h"

#include <malloc.h>

#include <algorithm>

#include "base/proc_text.h"

namespace truce {
namespace {

constexpr Duration kInterval = std::chrono::milliseconds(100);
constexpr int kIntervalsBetweenTrims = 50;

// The meter is off under a sanitizer, whose shadow memory would use up the whole budget.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

}  // namespace

OverheadMeter::OverheadMeter(FrameBroker& broker, std::function<Bytes()> already_charged)
    : broker_(broker),
      already_charged_(std::move(already_charged)),
      statm_(open("/proc/self/statm", O_RDONLY | O_CLOEXEC)) {
  if (kSanitized) return;
  Measure();
  thread_ = std::jthread([this] { Loop(); });
}

OverheadMeter::~OverheadMeter() {
  const MutexLock lock(mutex_);
  stopping_ = true;
  stop_.Signal();
}

void OverheadMeter::Track(const void* key, std::function<Bytes()> estimate) {
  const MutexLock lock(mutex_);
  outside_[key] = std::move(estimate);
}

void OverheadMeter::Untrack(const void* key) {
  const MutexLock lock(mutex_);
  outside_.erase(key);
}

void OverheadMeter::Measure() {
  const Bytes charged_before = already_charged_();
  const std::string statm = ReadWholeFile(statm_.get()).value_or("");
  const Bytes charged = std::max(charged_before, already_charged_());
  // Pages of files are left out. They are mostly code, which the kernel can drop.
  Bytes overhead = std::max(ToBytes(AnonymousInStatm(statm)) - charged, Bytes(0));
  const MutexLock lock(mutex_);
  for (const auto& [key, estimate] : outside_) overhead += estimate();
  broker_.SetOverhead(ToFrames(overhead));
}

void OverheadMeter::Loop() {
  pthread_setname_np(pthread_self(), "overhead");
  for (int64_t round = 1;; ++round) {
    {
      const MutexLock lock(mutex_);
      if (!stopping_) stop_.WaitFor(mutex_, kInterval);
      if (stopping_) return;
    }
    if (round % kIntervalsBetweenTrims == 0) malloc_trim(0);
    Measure();
  }
}

}  // namespace truce
