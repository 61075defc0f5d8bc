#pragma once

#include <cstddef>
#include <utility>

namespace truce::library {

// Owns a range of addresses. The factory functions throw Failure.
class Mapping {
 public:
  Mapping() = default;
  static Mapping OfFile(int fd, size_t size, int protection);
  // Private memory that starts on a multiple of `alignment`, and has no page yet.
  static Mapping Anonymous(size_t size, size_t alignment, int protection);

  Mapping(Mapping&& other) noexcept { *this = std::move(other); }
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Mapping();

  std::byte* data() const { return data_; }
  void Protect(int protection) const;
  void KeepFromChildren() const;
  // Frees the pages, but keeps the addresses from ever being used again.
  void Retire();

 private:
  Mapping(void* data, size_t size);

  std::byte* data_ = nullptr;
  size_t size_ = 0;
};

}  // namespace truce::library
