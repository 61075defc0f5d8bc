// What a file may hold after a crash, given what was done to it and what was acknowledged.

#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace truce::test {

// A file's bytes, or nothing if there is no such file.
using Content = std::optional<std::string>;

// A file that is changed in place. Each byte is the acknowledged one, or one written there since,
// or zero if it has been past the end or in a hole since.
class EditedFile {
 public:
  struct Change {
    enum class Kind { kWrite, kPunch, kResize };

    Kind kind = Kind::kWrite;
    int64_t offset = 0;   // For kResize, the new size.
    std::string data;     // For kPunch, zeros.
    bool failed = false;  // Any part of it may have happened all the same.
  };

  explicit EditedFile(const Content& start = std::nullopt);

  int64_t size() const { return std::ssize(current_); }
  void Note(Change change);
  void Acknowledge();

  // Empty if all is well.
  std::string Objection(const Content& found) const;

 private:
  bool exists_;
  std::string acknowledged_;
  std::string current_;
  std::vector<Change> changes_;  // Since then, and any that failed.
};

// A name that whole files are renamed to, or that is unlinked. It holds the acknowledged version
// or a later one.
class ReplacedFile {
 public:
  explicit ReplacedFile(const Content& start = std::nullopt) : versions_{start} {}

  void Note(Content version, bool failed);
  void Acknowledge();

  std::string Objection(const Content& found) const;

 private:
  std::vector<Content> versions_;
  size_t current_ = 0;  // The last version whose change succeeded.
};

}  // namespace truce::test
