// Tells what kind of trace an input is, and gives the reader for it.

#pragma once

#include <variant>

#include "tools/sim/input/mount_trace.h"
#include "tools/sim/input/reference_reader.h"

namespace truce::sim {

enum class TraceFormat { kAuto, kText, kCsv, kOracle };

absl::StatusOr<TraceFormat> ParseTraceFormat(const std::string& name);

using Trace = std::variant<std::unique_ptr<ReferenceReader>, MountTraceReader>;

// Errors, here and from the readers, call the trace "it". The caller puts its name before them.
absl::StatusOr<Trace> OpenTrace(std::unique_ptr<Input> input, TraceFormat format,
                                const ReadOptions& options);

}  // namespace truce::sim
