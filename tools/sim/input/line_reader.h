// The lines of a text, whether they end in LF, CRLF or CR.

#pragma once

#include <optional>

#include "tools/sim/input/input.h"

namespace truce::sim {

class LineReader {
 public:
  static constexpr size_t kLongestLine = 1 << 20;

  explicit LineReader(std::unique_ptr<Input> input) : input_(std::move(input)) {}

  // Empty at the end. The text is valid until the next call.
  absl::StatusOr<std::optional<std::string_view>> Next();

  // Puts the number of the last line before the message of `error`.
  absl::Status WithOrigin(const absl::Status& error) const {
    return Error("line {}: {}", number_, MessageOf(error));
  }
  int64_t number() const { return number_; }

 private:
  std::unique_ptr<Input> input_;
  int64_t number_ = 0;
};

}  // namespace truce::sim
