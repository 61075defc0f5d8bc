// A mapping of the torture program, and the model of what each of its bytes must be.

#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace truce::torture {

inline constexpr size_t kPage = 4096;

// Prints what went wrong, with errno, and ends the program.
[[noreturn]] void Fail(const char* what);
inline void Require(bool condition, const char* what) {
  if (!condition) Fail(what);
}

// A stamp decides every byte of a page. 0 is all zeros; of the rest, some compress and some do not.
using Stamp = uint32_t;
void FillPage(std::byte* page, Stamp stamp);
bool PageHolds(const std::byte* page, Stamp stamp);

struct Region {
  std::byte* base = nullptr;
  std::vector<Stamp> stamps;
  bool may_be_split = false;  // Into several mappings, across which mremap fails.

  size_t pages() const { return stamps.size(); }
  size_t size() const { return pages() * kPage; }
  std::byte* page(size_t index) const { return base + index * kPage; }

  void Write(size_t first, size_t count, Stamp first_stamp);
  void Check(size_t first, size_t count, const char* after) const;
  void CheckAll(const char* after) const { Check(0, pages(), after); }
};

}  // namespace truce::torture
