// For tests whose body has to run under `truce run`.

#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <truce/truce.hpp>
#include <vector>

#include "tests/run/managed.h"

namespace truce::test {

inline constexpr size_t kMiB = 1 << 20;
inline constexpr size_t kSmallPage = 4096;
inline constexpr size_t kLargePage = 64 << 10;

class InJob : public Managed {
 protected:
  // Runs this test again under `truce run OPTIONS`, where it runs `body`.
  void Within(const Argv& options, const std::function<void()>& body);
  // In that second run.
  static bool inside();
  // The command for it.
  Argv Again(const Argv& options);
};

// Fills pages so that they do not compress, and so that each place and version differs.
void Stamp(std::byte* data, size_t offset, size_t size, uint64_t version);
bool HasStamp(const std::byte* data, size_t offset, size_t size, uint64_t version);
// How much of an object is mapped.
size_t MappedBytes(const Object& object, size_t offset, size_t size);
// The result of a call that is expected to throw.
int ErrorOf(const std::function<void()>& call);

// A pager over a file, whose pages start at version 0.
class FilePager {
 public:
  explicit FilePager(size_t size);
  ObjectOptions Options(size_t page_size, unsigned flags = 0) const;

  void Put(size_t offset, size_t size, uint64_t version) const;
  bool Has(size_t offset, size_t size, uint64_t version) const;

  std::atomic<size_t> reads = 0;
  std::atomic<size_t> writes = 0;
  // Set these before the object is made. A result other than 0 stands in for the pager's own.
  std::function<int(size_t offset)> on_read = [](size_t) { return 0; };
  std::function<int(size_t offset)> on_write = [](size_t) { return 0; };
  std::function<void(truce_object*, size_t offset)> on_unlock_request;

 private:
  const size_t size_;
  const Fd file_;
  const truce_pager callbacks_;
};

}  // namespace truce::test
