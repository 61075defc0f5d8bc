// Programs that write, sync and rename on a mount, and remember what they were promised.

#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <vector>

#include "tests/crash/expectation.h"

namespace truce::test {

class Workload {
 public:
  struct Setting {
    std::filesystem::path mountpoint;
    // As `truce sync`. True if that succeeded.
    std::function<bool()> sync_all;
    // Asked before each step. Failed calls do not end the run.
    std::function<bool()> should_stop;
    // A sync that returns after this has become true is not held to its word.
    std::function<bool()> power_is_gone = [] { return false; };
  };
  // Takes a path from the root of the store.
  using Reader = std::function<Content(const std::filesystem::path&)>;

  explicit Workload(uint64_t seed);
  ~Workload();

  // Runs several threads, and returns when they have stopped and closed their files.
  void Run(const Setting& setting);
  // Fails the test for each broken promise. What it finds is where the next run starts from.
  void Check(const Reader& read);

  // The syncs that have succeeded, which says whether there was anything to check.
  int64_t acknowledgements() const;

 private:
  class Worker;
  std::vector<std::unique_ptr<Worker>> workers_;
};

// Reads through ordinary system calls.
Workload::Reader ReaderOfDirectory(const std::filesystem::path& root);

// Fails the test unless fsck finds nothing wrong.
void ExpectCleanVolume(const std::filesystem::path& path);

// A number from the environment, which is how the soak asks for more than CI runs.
int64_t Knob(const char* variable, int64_t otherwise);

}  // namespace truce::test
