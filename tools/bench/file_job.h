// Ordinary programs at work on a large text file, and a check of what they produce.

#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "base/status.h"
#include "base/subprocess.h"
#include "base/units.h"

namespace truce {

// What a file of random lines holds.
struct TextDigest {
  int64_t lines = 0;
  int64_t matches = 0;    // Lines that grep is to find.
  uint64_t in_order = 0;  // A checksum of the lines.
  uint64_t in_any_order = 0;
  bool sorted = true;
};

class FileJob {
 public:
  enum class Kind { kSort, kCopy, kGrep };

  // "sort", "cp" or "grep".
  static absl::StatusOr<Kind> ParseKind(const std::string& name);
  // An input with which the job wants more cache than a large heap leaves it of `budget`.
  static Bytes SuitableInput(Kind kind, Bytes budget);

  // Writes the input into `directory`, where the job will work.
  static absl::StatusOr<FileJob> Prepare(Kind kind, std::filesystem::path directory, Bytes size);

  // Runs it once, and returns how long that took.
  absl::StatusOr<Duration> Run() const;
  // Reads the last run's output, and fails unless it is right. Then removes it.
  absl::Status CheckOutput() const;

 private:
  FileJob(Kind kind, std::filesystem::path directory, TextDigest input)
      : kind_(kind), directory_(std::move(directory)), input_(input) {}

  std::vector<Argv> Commands() const;

  Kind kind_;
  std::filesystem::path directory_;
  TextDigest input_;
};

}  // namespace truce
