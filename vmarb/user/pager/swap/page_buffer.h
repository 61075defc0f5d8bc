#pragma once

#include <cstddef>
#include <utility>

namespace truce {

bool IsZeroPage(const std::byte* page);

// Whole pages straight from the kernel, so that what is dropped really leaves the pager's memory.
class PageBuffer {
 public:
  PageBuffer() = default;
  // Empty if there is no memory for it.
  static PageBuffer Allocate(size_t pages);

  PageBuffer(PageBuffer&& other) noexcept { *this = std::move(other); }
  PageBuffer& operator=(PageBuffer&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(pages_, other.pages_);
    return *this;
  }
  ~PageBuffer() { Truncate(0); }

  bool empty() const { return pages_ == 0; }
  size_t pages() const { return pages_; }
  std::byte* page(size_t index) const;

  void Truncate(size_t pages);
  // Gets the frames for all pages at once, which is cheaper than a fault for each.
  void Populate() const;
  // Gives the frames back. The pages read as zeros afterwards.
  void Discard(size_t first, size_t count) const;

 private:
  std::byte* data_ = nullptr;
  size_t pages_ = 0;
};

}  // namespace truce
