// truce-interactive SIZE: the interactive program of Nelson's IFS benchmark.
//
// It fills a heap of SIZE with data that does not compress, prints "ready", and then answers each
// line of its input with one line:
//
//   touch       reads every page and writes every other one; prints the nanoseconds that took
//   read PATH   opens, reads and closes a small file; prints the nanoseconds
//   save PATH   the same, but also writes it back and calls fsync
//   grow SIZE   adds to the heap; prints "ready"
//   verify      checks every byte; prints "ok"
//
// At the end of its input it verifies once more. A wrong byte ends it with status 1.
//
// truce-interactive --random-reads PATH SIZE COUNT is a file job instead.

#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/fd.h"
#include "base/unit_text.h"
#include "tools/bench/workloads/text_lines.h"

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

void Require(bool succeeded, std::string_view what, std::string_view path) {
  if (!succeeded) Fail(1, MessageOf(ErrnoError("cannot {} {}", what, path)));
}

Bytes SizeFrom(std::string_view text) {
  const absl::StatusOr<Bytes> size = ParseSize(text);
  if (!size.ok()) Fail(2, MessageOf(size.status()));
  return *size;
}

// Reads from a file of text lines, and checks the first line that it gets.
ssize_t ReadLines(const Fd& file, std::string_view path, std::span<char> buffer, off_t offset) {
  const ssize_t size = pread(file.get(), buffer.data(), buffer.size(), offset);
  Require(size >= 0, "read", path);
  const TextLine expected = LineNumber(offset / std::ssize(TextLine()));
  if (size < std::ssize(expected) ||
      !std::equal(expected.begin(), expected.end(), buffer.begin())) {
    Fail(1, fmt::format("wrong data at byte {} of {}", offset, path));
  }
  return size;
}

void UseSmallFile(const std::string& path, bool save) {
  const Fd file(open(path.c_str(), (save ? O_RDWR : O_RDONLY) | O_CLOEXEC));
  Require(file.valid(), "open", path);
  std::array<char, kFrameSize> text;
  const ssize_t size = ReadLines(file, path, text, 0);
  if (!save) return;
  Require(pwrite(file.get(), text.data(), size, 0) == size && fsync(file.get()) == 0, "write",
          path);
}

void ReadAtRandom(const char* path, Bytes size, int64_t count) {
  const Fd file(open(path, O_RDONLY | O_CLOEXEC));
  Require(file.valid(), "open", path);
  std::vector<char> buffer(ToBytes(std::max(ToFrames(size), Frames(1))).count());
  const uint64_t places = std::max<int64_t>(lseek(file.get(), 0, SEEK_END) / std::ssize(buffer), 1);
  // No two runs read the same places.
  const uint64_t seed = SystemClock().Now().time_since_epoch().count();
  for (int64_t i = 0; i < count; ++i) {
    ReadLines(file, path, buffer, static_cast<off_t>(Mix(seed + i) % places * buffer.size()));
  }
}

std::string Obey(const std::string& command, std::vector<Region>& heap) {
  const std::string argument = command.substr(command.find(' ') + 1);
  const Instant start = SystemClock().Now();
  const auto time_taken = [&] {
    return std::to_string(Duration(SystemClock().Now() - start).count());
  };
  if (command == "touch") {
    for (Region& region : heap) region.Touch();
    return time_taken();
  }
  if (command.starts_with("read ") || command.starts_with("save ")) {
    UseSmallFile(argument, command.starts_with("save"));
    return time_taken();
  }
  if (command == "verify") {
    for (const Region& region : heap) region.Verify();
    return "ok";
  }
  if (!command.starts_with("grow ")) Fail(2, "the commands are touch, read, save, grow and verify");
  heap.emplace_back(SizeFrom(argument), heap.size() + 1);
  return "ready";
}

}  // namespace
}  // namespace truce

int main(int argc, char** argv) {
  if (argc == 5 && argv[1] == std::string_view("--random-reads")) {
    truce::ReadAtRandom(argv[2], truce::SizeFrom(argv[3]), std::atoll(argv[4]));
    return 0;
  }
  if (argc != 2) truce::Fail(2, "usage: truce-interactive SIZE");
  std::vector<truce::Region> heap;
  std::string command = std::string("grow ") + argv[1];
  do {
    std::cout << truce::Obey(command, heap) << std::endl;
  } while (std::getline(std::cin, command));
  std::cout << truce::Obey("verify", heap) << std::endl;
}
