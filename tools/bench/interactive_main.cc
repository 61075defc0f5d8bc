// truce-interactive SIZE: the interactive program of Nelson's IFS benchmark.
//
// It fills a heap of SIZE with data that does not compress, prints "ready", and then answers each
// line of its input with one line:
//
//   touch       reads every page and writes every other one; prints the nanoseconds that took
//   grow SIZE   adds to the heap; prints "ready"
//   verify      checks every byte; prints "ok"
//
// At the end of its input it verifies once more. A wrong byte ends it with status 1.

#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <memory>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/mix.h"

namespace truce {
namespace {

constexpr size_t kWordsAPage = kFrameSize / sizeof(uint64_t);

[[noreturn]] void Fail(int exit_code, std::string_view message) {
  fmt::print(stderr, "truce-interactive: {}\n", message);
  std::exit(exit_code);
}

// One allocation. The first word of every other page counts the touches.
class Region {
 public:
  Region(Bytes size, uint64_t seed)
      : words_(ToFrames(size).count() * kWordsAPage),
        seed_(seed << 40),
        data_(std::make_unique_for_overwrite<uint64_t[]>(words_)) {
    for (size_t i = 0; i < words_; ++i) data_[i] = Expected(i);
  }

  void Touch() {
    for (size_t i = 0; i < words_; i += kWordsAPage) {
      Check(i);
      if (IsCounter(i)) ++data_[i];
    }
    ++touches_;
  }

  void Verify() const {
    for (size_t i = 0; i < words_; ++i) Check(i);
  }

 private:
  static bool IsCounter(size_t i) { return i % (2 * kWordsAPage) == 0; }
  uint64_t Expected(size_t i) const { return Mix(seed_ + i) + (IsCounter(i) ? touches_ : 0); }

  void Check(size_t i) const {
    if (data_[i] == Expected(i)) [[likely]] {
      return;
    }
    Fail(1, fmt::format("wrong data at {}: {:#x}, not {:#x}", static_cast<const void*>(&data_[i]),
                        data_[i], Expected(i)));
  }

  size_t words_;
  uint64_t seed_;
  uint64_t touches_ = 0;
  std::unique_ptr<uint64_t[]> data_;
};

std::string Obey(const std::string& command, std::vector<Region>& heap) {
  if (command == "touch") {
    const Instant start = SystemClock().Now();
    for (Region& region : heap) region.Touch();
    return std::to_string(Duration(SystemClock().Now() - start).count());
  }
  if (command == "verify") {
    for (const Region& region : heap) region.Verify();
    return "ok";
  }
  if (!command.starts_with("grow ")) Fail(2, "the commands are touch, grow SIZE and verify");
  const absl::StatusOr<Bytes> size = ParseSize(command.substr(command.find(' ') + 1));
  if (!size.ok()) Fail(2, MessageOf(size.status()));
  heap.emplace_back(*size, heap.size() + 1);
  return "ready";
}

}  // namespace
}  // namespace truce

int main(int argc, char** argv) {
  if (argc != 2) truce::Fail(2, "usage: truce-interactive SIZE");
  std::vector<truce::Region> heap;
  std::string command = std::string("grow ") + argv[1];
  do {
    std::cout << truce::Obey(command, heap) << std::endl;
  } while (std::getline(std::cin, command));
  std::cout << truce::Obey("verify", heap) << std::endl;
}
