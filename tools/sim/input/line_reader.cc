#include "tools/sim/input/line_reader.h"

#include <algorithm>

namespace truce::sim {

absl::StatusOr<std::optional<std::string_view>> LineReader::Next() {
  for (size_t wanted = 2;; wanted *= 2) {
    TRUCE_ASSIGN_OR_RETURN(const std::string_view text, input_->Peek(wanted));
    if (text.empty()) return std::nullopt;
    const size_t size =
        std::ranges::find_if(text, [](char c) { return c == '\n' || c == '\r'; }) - text.begin();
    if (size > kLongestLine) return Error("line {} is longer than 1 MiB", number_ + 1);
    // Only the byte after a CR tells whether it is half of a CRLF.
    if (size + 1 < text.size() || text.size() < wanted) {
      const std::string_view rest = text.substr(size);
      input_->Consume(size + (rest.starts_with("\r\n") ? 2 : std::min<size_t>(rest.size(), 1)));
      ++number_;
      return text.substr(0, size);
    }
    wanted = text.size();
  }
}

}  // namespace truce::sim
