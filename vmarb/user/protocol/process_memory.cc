#include "vmarb/user/protocol/process_memory.h"

#include <algorithm>
#include <charconv>

namespace truce {

Frames AnonymousFrames(std::string_view statm) {
  int64_t size = 0;
  int64_t resident = 0;
  int64_t shared = 0;
  const char* next = statm.begin();
  for (int64_t* field : {&size, &resident, &shared}) {
    const auto [end, error] = std::from_chars(next, statm.end(), *field);
    if (error != std::errc() || end == statm.end()) return Frames(0);
    next = end + 1;
  }
  return Frames(std::max<int64_t>(resident - shared, 0));
}

}  // namespace truce
