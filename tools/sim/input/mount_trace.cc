#include "tools/sim/input/mount_trace.h"

#include <algorithm>

#include "tools/sim/input/page_words.h"

namespace truce::sim {
namespace {

// The words of one line, taken in turn. An invalid word reads as zero, and Finish returns the first
// such error.
class EventWords {
 public:
  explicit EventWords(std::string_view line) : rest_(line) {}

  std::string_view Word() {
    const std::string_view word = rest_.substr(0, rest_.find_first_of(" \t"));
    rest_ = Trimmed(rest_.substr(word.size()));
    return word;
  }

  int64_t Integer(std::string_view what, int64_t least, int64_t most) {
    const std::string_view word = Word();
    const std::optional<int64_t> value = ParseDigits<int64_t>(word);
    return value && *value >= least && *value <= most ? *value : Refuse(word, what);
  }

  uint64_t Bits(std::string_view what) {
    const std::string_view word = Word();
    const std::optional<uint64_t> value = ParsePageNumber(word, /*hex=*/false);
    return value ? *value : Refuse(word, what);
  }

  Frames Size() { return Frames(Integer("a number of frames", 0, kMostFrames)); }
  Duration Time() { return std::chrono::microseconds(Integer("a time", -kLatest, kLatest)); }
  Duration Penalty() {
    if (Skip("inf")) return kForever;
    const int64_t microseconds = Integer("a penalty", 0, INT64_MAX);
    return microseconds > kLatest ? kForever : std::chrono::microseconds(microseconds);
  }

  // Takes the next word if it is `word`.
  bool Skip(std::string_view word) {
    if (EventWords(*this).Word() != word) return false;
    Word();
    return true;
  }

  int Refuse(std::string_view word, std::string_view what) {
    error_.Update(word.empty() ? Error("{} is missing", what)
                               : Error("{} is not {}", QuotedWord(word), what));
    return 0;
  }

  absl::Status Finish() {
    if (!rest_.empty()) Refuse(rest_, "part of this event");
    return error_;
  }

 private:
  static constexpr int64_t kMostFrames = int64_t{1} << 32;
  static constexpr int64_t kLatest = int64_t{1} << 50;

  std::string_view rest_;
  absl::Status error_;
};

RecordedBlock ParseRecordedBlock(RecordedBlock::Use use, EventWords& words) {
  constexpr int64_t kLastBlock = (int64_t{1} << 45) - 2;
  RecordedBlock block = {use, words.Bits("a file"), words.Integer("a block", 0, kLastBlock)};
  if (use == RecordedBlock::Use::kDrop) return block;
  block.pages = words.Bits("a set of pages");
  block.streamed = words.Integer("0 or 1", 0, 1) == 1;
  return block;
}

RecordedJob ParseRecordedJob(EventWords& words) {
  RecordedJob job = {words.Integer("a job", 0, INT64_MAX), words.Size(), words.Size(),
                     Frames(words.Integer("a count", 0, INT64_MAX / 2))};
  if (!words.Skip("-")) job.oldest_access = words.Time();
  if (!words.Skip("-")) job.penalty = words.Penalty();
  return job;
}

decltype(MountEvent::what) ParseEventBody(EventWords& words) {
  using Use = RecordedBlock::Use;
  const std::string_view kind = words.Word();
  if (kind == "read") return ParseRecordedBlock(Use::kRead, words);
  if (kind == "write") return ParseRecordedBlock(Use::kWrite, words);
  if (kind == "cached") return ParseRecordedBlock(Use::kCached, words);
  if (kind == "drop") return ParseRecordedBlock(Use::kDrop, words);
  if (kind == "job") return ParseRecordedJob(words);
  if (kind == "exit") return RecordedExit{words.Integer("a job", 0, INT64_MAX)};
  if (kind == "overhead") return RecordedOverhead{words.Size()};
  if (kind == "lost") return RecordedLoss{words.Integer("a count", 0, INT32_MAX)};
  if (kind == "budget") return RecordedBudget{words.Size(), words.Penalty()};
  words.Refuse(kind, "a kind of event");
  return {};
}

}  // namespace

absl::StatusOr<RecordedBudget> MountTraceReader::Start() {
  TRUCE_ASSIGN_OR_RETURN(const auto first, lines_.Next());
  EventWords words(first.value_or(""));
  if (!words.Skip(kMountTraceMark) || !words.Skip("1")) {
    return lines_.WithOrigin(Error("this version of truce reads only \"{} 1\"", kMountTraceMark));
  }
  TRUCE_ASSIGN_OR_RETURN(const std::optional<MountEvent> event, Next());
  const auto* budget = event ? std::get_if<RecordedBudget>(&event->what) : nullptr;
  if (budget == nullptr) return lines_.WithOrigin(Error("the budget must come first"));
  return *budget;
}

absl::StatusOr<std::optional<MountEvent>> MountTraceReader::Next() {
  while (true) {
    TRUCE_ASSIGN_OR_RETURN(const auto line, lines_.Next());
    if (!line) return std::nullopt;
    const std::string_view text = Trimmed(line->substr(0, line->find('#')));
    if (text.empty()) continue;
    EventWords words(text);
    const MountEvent event = {words.Time(), ParseEventBody(words)};
    if (const absl::Status outcome = words.Finish(); !outcome.ok())
      return lines_.WithOrigin(outcome);
    return event;
  }
}

}  // namespace truce::sim
