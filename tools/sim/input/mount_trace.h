// What `truce trace` records. docs/simulator.md gives the lines.

#pragma once

#include <optional>
#include <variant>

#include "base/units.h"
#include "tools/sim/input/line_reader.h"

namespace truce::sim {

inline constexpr std::string_view kMountTraceMark = "truce-trace";

struct RecordedBudget {
  Frames budget;
  Duration penalty{};
};

struct RecordedOverhead {
  Frames frames;
};

struct RecordedLoss {
  int64_t events = 0;
};

struct RecordedBlock {
  enum class Use { kCached, kRead, kWrite, kDrop };

  Use use = Use::kRead;
  uint64_t file = 0;
  int64_t index = 0;
  uint64_t pages = 0;  // One bit each.
  bool streamed = false;
};

struct RecordedJob {
  int64_t id = 0;
  Frames resident;
  Frames swapped;
  Frames page_ins;  // Since it began.
  std::optional<Duration> oldest_access;
  std::optional<Duration> penalty;
};

struct RecordedExit {
  int64_t id = 0;
};

struct MountEvent {
  Duration time{};  // Since the recording began.
  std::variant<RecordedBudget, RecordedOverhead, RecordedLoss, RecordedBlock, RecordedJob,
               RecordedExit>
      what;
};

class MountTraceReader {
 public:
  // `input` starts with kMountTraceMark.
  explicit MountTraceReader(std::unique_ptr<Input> input) : lines_(std::move(input)) {}

  // The first event, which must be read first.
  absl::StatusOr<RecordedBudget> Start();
  // Empty at the end.
  absl::StatusOr<std::optional<MountEvent>> Next();

 private:
  LineReader lines_;
};

}  // namespace truce::sim
