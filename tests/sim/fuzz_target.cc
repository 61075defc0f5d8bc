// Any bytes give references or an error of one line, however they are cut into pieces. The first
// byte chooses the options.

#include "base/check.h"
#include "tests/sim/read_all.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace truce::sim;
  if (size == 0) return 0;
  constexpr const char* kColumns[] = {"", "", "2", "page"};
  const ReadOptions options = {.page_size = (data[0] & 4) != 0 ? 100U : 1U,
                               .hex = (data[0] & 8) != 0,
                               .column = kColumns[data[0] & 3]};
  const std::string_view bytes(reinterpret_cast<const char*>(data) + 1, size - 1);
  const std::string whole = ReadAll(bytes, options);
  const std::string in_pieces = ReadAll(bytes, options, 1 + (data[0] >> 4));
  if (whole.starts_with("error: ") && options.column.empty()) {
    TRUCE_CHECK(whole.find('\n') == std::string::npos);
  }
  // Damaged input may hold two errors, and the pieces decide which is met first.
  const bool both_fail = whole.starts_with("error: ") && in_pieces.starts_with("error: ");
  constexpr size_t kNotCutShort = 1 << 19;
  TRUCE_CHECK(both_fail || whole == in_pieces || whole.size() > kNotCutShort ||
              in_pieces.size() > kNotCutShort);
  return 0;
}
