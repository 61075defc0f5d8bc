#pragma once

#include <sys/random.h>

#include <cstdint>

#include "base/check.h"

namespace truce {

// Never 0.
inline uint64_t SecretNumber() {
  uint64_t number = 0;
  while (number == 0) TRUCE_CHECK(getrandom(&number, sizeof(number), 0) >= 0);
  return number;
}

}  // namespace truce
