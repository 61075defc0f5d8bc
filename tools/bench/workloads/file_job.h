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

// Writes about `size` of lines, and at least one.
absl::StatusOr<TextDigest> WriteLines(const std::filesystem::path& path, Bytes size);

class FileJob {
 public:
  enum class Kind {
    kSort,
    kCopy,
    kGrep,
    kRandomRuns,   // Reads of 64 KiB.
    kRandomPages,  // Reads of 4 KiB.
  };

  // "sort", "cp", "grep" or "random".
  static absl::StatusOr<Kind> ParseKind(const std::string& name);
  // An input with which the job wants more cache than a large heap leaves it of `budget`.
  static Bytes SuitableInput(Kind kind, Bytes budget);

  // Writes the input into `directory`, where the job will work. Random reads need a `reader`,
  // the path of truce-interactive.
  static absl::StatusOr<FileJob> Prepare(Kind kind, std::filesystem::path directory, Bytes size,
                                         std::string reader = {});
  // The same job, in the directory that `spawn` names. That must hold the same input.
  FileJob StartedWith(SpawnOptions spawn) const;

  // The name of its input, in its directory.
  static constexpr const char* kInput = "input.txt";

  // The number of reads in one run, for the two kinds that read at random.
  int64_t random_reads() const;

  // Runs it once, and returns how long that took.
  absl::StatusOr<Duration> Run() const;
  // Reads the last run's output, and fails unless it is right. Then removes it.
  absl::Status CheckOutputIn(const std::filesystem::path& directory) const;

 private:
  FileJob(Kind kind, SpawnOptions spawn, TextDigest input, std::string reader)
      : kind_(kind), spawn_(std::move(spawn)), input_(input), reader_(std::move(reader)) {}

  std::vector<Argv> Commands() const;

  Kind kind_;
  SpawnOptions spawn_;
  TextDigest input_;
  std::string reader_;
};

}  // namespace truce
