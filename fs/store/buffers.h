// Scattered buffers, treated as one run of bytes.

#pragma once

#include <absl/container/inlined_vector.h>
#include <sys/uio.h>

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <span>
#include <string_view>

namespace truce {

using Buffers = std::span<const iovec>;
using BufferList = absl::InlinedVector<iovec, 8>;

constexpr int64_t RoundDown(int64_t value, int64_t unit) { return value - value % unit; }
constexpr int64_t RoundUp(int64_t value, int64_t unit) { return RoundDown(value + unit - 1, unit); }

int64_t SizeOf(Buffers buffers);

// The `length` bytes from `start`, or as many as there are.
BufferList Slice(Buffers buffers, int64_t start, int64_t length);

// Whether every address and length is a multiple of kStoreAlignment.
bool IsAligned(Buffers buffers);

// Copies `bytes` to the front of `buffers`, as far as they fit, and returns how many did.
int64_t Scatter(std::string_view bytes, Buffers buffers);
// Copies all of `buffers` to `out`.
void Gather(Buffers buffers, char* out);
void FillWithZeros(Buffers buffers);

// Uninitialized memory that suits direct I/O.
class AlignedBuffer {
 public:
  // `size` is a multiple of kStoreAlignment.
  explicit AlignedBuffer(int64_t size);

  char* data() const { return data_.get(); }

 private:
  std::unique_ptr<char, decltype(&std::free)> data_;
};

}  // namespace truce
