#include "tests/crash/expectation.h"

#include <fmt/core.h>

#include <algorithm>

namespace truce::test {

EditedFile::EditedFile(const Content& start)
    : exists_(start.has_value()), acknowledged_(start.value_or("")), current_(acknowledged_) {}

void EditedFile::Note(Change change) {
  if (!change.failed) {
    const int64_t end = change.offset + std::ssize(change.data);
    const int64_t size_after = change.kind == Change::Kind::kResize  ? change.offset
                               : change.kind == Change::Kind::kWrite ? std::max(size(), end)
                                                                     : size();
    current_.resize(std::max(size(), end));
    current_.replace(change.offset, change.data.size(), change.data);
    current_.resize(size_after);
  }
  changes_.push_back(std::move(change));
}

void EditedFile::Acknowledge() {
  exists_ = true;
  acknowledged_ = current_;
  std::erase_if(changes_, [](const Change& change) { return !change.failed; });
}

std::string EditedFile::Objection(const Content& found) const {
  if (!found) return exists_ ? "it is missing" : "";
  const int64_t size = std::ssize(*found);
  int64_t least = std::ssize(acknowledged_);
  int64_t most = least;
  std::vector<char> explained(size);
  const auto explain = [&](int64_t offset, const std::string& data) {
    for (int64_t at = offset; at < std::min(size, offset + std::ssize(data)); ++at) {
      if ((*found)[at] == data[at - offset]) explained[at] = 1;
    }
  };
  explain(0, acknowledged_);
  for (const Change& change : changes_) {
    explain(change.offset, change.data);
    if (change.kind == Change::Kind::kResize) least = std::min(least, change.offset);
    if (change.kind != Change::Kind::kPunch) {
      most = std::max(most, change.offset + std::ssize(change.data));
    }
  }
  if (size < least || size > most) {
    return fmt::format("its size is {}, and should be from {} to {}", size, least, most);
  }
  for (int64_t at = 0; at < size; ++at) {
    if (explained[at] == 0 && (at < least || (*found)[at] != '\0')) {
      return fmt::format("byte {} of {} is {}", at, size,
                         (*found)[at] == '\0' ? "zero, which loses data" : "stale or foreign");
    }
  }
  return "";
}

void ReplacedFile::Note(Content version, bool failed) {
  if (!failed) current_ = versions_.size();
  versions_.push_back(std::move(version));
}

void ReplacedFile::Acknowledge() {
  versions_.erase(versions_.begin(), versions_.begin() + static_cast<int64_t>(current_));
  current_ = 0;
}

std::string ReplacedFile::Objection(const Content& found) const {
  if (std::ranges::find(versions_, found) != versions_.end()) return "";
  if (!found) return "it is missing";
  return fmt::format("its {} bytes are none of its {} versions", found->size(), versions_.size());
}

}  // namespace truce::test
