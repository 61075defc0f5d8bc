// A trace in memory, read to its end.

#pragma once

#include "tools/sim/input/trace.h"

namespace truce::sim {

// Gives `piece` bytes at a time, as a pipe might.
class StringInput final : public Input {
 public:
  StringInput(std::string_view bytes, size_t piece) : bytes_(bytes), piece_(piece) {}

 private:
  absl::StatusOr<size_t> Produce(std::span<char> room) override {
    const size_t size = bytes_.copy(room.data(), std::min(room.size(), piece_));
    bytes_.remove_prefix(size);
    return size;
  }

  std::string_view bytes_;
  size_t piece_;
};

// The pages, with spaces between and "!" after a write; the times of a recording; or the error.
inline std::string ReadAll(std::string_view bytes, ReadOptions options = {},
                           size_t piece = SIZE_MAX, TraceFormat format = TraceFormat::kAuto) {
  constexpr size_t kEnough = 1 << 20;
  options.keep_names = true;
  std::string text;
  const auto read = [&]() -> absl::Status {
    TRUCE_ASSIGN_OR_RETURN(Trace trace,
                           OpenTrace(std::make_unique<StringInput>(bytes, piece), format, options));
    if (auto* recording = std::get_if<MountTraceReader>(&trace)) {
      TRUCE_RETURN_IF_ERROR(recording->Start().status());
      while (text.size() < kEnough) {
        TRUCE_ASSIGN_OR_RETURN(const std::optional<MountEvent> event, recording->Next());
        if (!event) break;
        text += fmt::format(" {}", event->time.count());
      }
      return absl::OkStatus();
    }
    ReferenceReader& reader = *std::get<0>(trace);
    while (text.size() < kEnough) {
      std::vector<Reference> batch;
      TRUCE_RETURN_IF_ERROR(reader.Read(batch));
      if (batch.empty()) break;
      for (const auto [page, write] : batch) text += " " + reader.NameOf(page) + (write ? "!" : "");
    }
    return absl::OkStatus();
  };
  const absl::Status outcome = read();
  return outcome.ok() ? text.erase(0, 1) : fmt::format("error: {}", MessageOf(outcome));
}

}  // namespace truce::sim
