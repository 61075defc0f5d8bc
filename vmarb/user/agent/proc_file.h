// Reads text from /proc without allocating.

#pragma once

#include <fcntl.h>

#include <array>
#include <cstdint>

#include "vmarb/user/agent/system_call.h"

namespace truce::agent {

// Reads digits in base 10 or 16, and moves `text` past them.
inline uint64_t ParseNumber(const char*& text, unsigned base) {
  for (uint64_t number = 0;; ++text) {
    const unsigned digit = *text >= 'a' ? *text - 'a' + 10 : *text <= '9' ? *text - '0' : base;
    if (digit >= base) return number;
    number = number * base + digit;
  }
}

// Calls `visit` with the start of each line, as a C string, until it returns false.
template <typename Visit>
void ForEachLine(const char* path, Visit visit) {
  const Descriptor file(Call(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC));
  std::array<char, 2048> buffer;
  std::array<char, 64> line;
  size_t length = 0;
  for (long size = 0; (size = Call(SYS_read, file.get(), buffer.data(), buffer.size())) > 0;) {
    for (const char* next = buffer.data(); next < buffer.data() + size; ++next) {
      if (*next != '\n') {
        if (length + 1 < line.size()) line[length++] = *next;
        continue;
      }
      line[std::exchange(length, 0)] = '\0';
      if (!visit(static_cast<const char*>(line.data()))) return;
    }
  }
}

}  // namespace truce::agent
