// A stream of bytes that a parser can look ahead in.

#pragma once

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "base/status.h"

namespace truce::sim {

class Input {
 public:
  virtual ~Input() = default;

  // The bytes that have not been consumed: at least `size` of them, unless the stream ends first.
  // They stay valid until the next Peek.
  absl::StatusOr<std::string_view> Peek(size_t size);
  void Consume(size_t size) { begin_ += size; }

 protected:
  static constexpr size_t kChunk = 1 << 16;

  // Writes to the start of `room`, which has kChunk bytes. Returns how many, and 0 only at the end.
  virtual absl::StatusOr<size_t> Produce(std::span<char> room) = 0;

 private:
  std::string buffer_;
  size_t begin_ = 0;
  size_t end_ = 0;
  bool ended_ = false;
};

// "-" is standard input.
absl::StatusOr<std::unique_ptr<Input>> OpenInput(const std::string& path);

}  // namespace truce::sim
