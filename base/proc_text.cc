#include "base/proc_text.h"

#include <unistd.h>

#include <algorithm>
#include <charconv>

namespace truce {
namespace {

// Takes the first number off `text`, with the blanks before it.
std::optional<int64_t> TakeNumber(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t"), text.size()));
  int64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc()) return std::nullopt;
  text.remove_prefix(end - text.begin());
  return number;
}

}  // namespace

std::optional<int64_t> NumberAfter(std::string_view text, std::string_view key) {
  for (size_t at = text.find(key); at != std::string_view::npos; at = text.find(key, at + 1)) {
    std::string_view rest = text.substr(at + key.size());
    const bool starts_line = at == 0 || text[at - 1] == '\n';
    if (starts_line && (rest.starts_with(' ') || rest.starts_with('\t'))) return TakeNumber(rest);
  }
  return std::nullopt;
}

Frames KibibytesAfter(std::string_view text, std::string_view key) {
  return ToFrames(KiB(NumberAfter(text, key).value_or(0)));
}

Frames AnonymousInStatm(std::string_view statm) {
  const std::optional<int64_t> size = TakeNumber(statm);
  const std::optional<int64_t> resident = TakeNumber(statm);
  const std::optional<int64_t> not_anonymous = TakeNumber(statm);
  if (!size || !resident || !not_anonymous) return Frames(0);
  // It counts the kernel's pages, which may be larger than a frame.
  return ToFrames(Bytes(std::max<int64_t>(*resident - *not_anonymous, 0) * getpagesize()));
}

}  // namespace truce
