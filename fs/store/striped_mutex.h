// Lock striping: a fixed array of mutexes, of which each key gets one. Keys may share a mutex.

#pragma once

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <initializer_list>
#include <mutex>

namespace truce {

class StripedMutex {
 public:
  // Holds the locks of several things at once. A thread has one Guard at most.
  class Guard {
   public:
    Guard(StripedMutex& mutex, std::initializer_list<uint64_t> things) {
      absl::InlinedVector<uint64_t, 4> stripes;
      for (const uint64_t thing : things) stripes.push_back(thing % kStripes);
      std::ranges::sort(stripes);
      stripes.erase(std::unique(stripes.begin(), stripes.end()), stripes.end());
      for (const uint64_t stripe : stripes) held_.emplace_back(mutex.stripes_[stripe]);
    }

   private:
    absl::InlinedVector<std::unique_lock<std::mutex>, 4> held_;
  };

 private:
  static constexpr uint64_t kStripes = 1021;
  std::array<std::mutex, kStripes> stripes_;
};

}  // namespace truce
