#include "tools/sim/input/trace.h"

#include <absl/strings/ascii.h>

#include "tools/sim/input/decoders.h"

namespace truce::sim {
namespace {

absl::StatusOr<Trace> AsTrace(ReaderOrError reader) {
  if (!reader.ok()) return reader.status();
  return Trace(*std::move(reader));
}

}  // namespace

absl::StatusOr<TraceFormat> ParseTraceFormat(const std::string& name) {
  const std::string lower = absl::AsciiStrToLower(name);
  if (lower == "auto") return TraceFormat::kAuto;
  if (lower == "text" || lower == "txt") return TraceFormat::kText;
  if (lower == "csv") return TraceFormat::kCsv;
  if (lower == "oraclegeneral" || lower == "oracle") return TraceFormat::kOracle;
  return Error("there is no format {:?}; choose from auto, text, csv and oracleGeneral", name);
}

absl::StatusOr<Trace> OpenTrace(std::unique_ptr<Input> input, TraceFormat format,
                                const ReadOptions& options) {
  if (!options.column.empty()) {
    if (format != TraceFormat::kAuto && format != TraceFormat::kCsv) {
      return Error("only CSV has columns; leave out --column or --format");
    }
    format = TraceFormat::kCsv;
  }
  TRUCE_ASSIGN_OR_RETURN(input, Decompressed(std::move(input)));
  TRUCE_ASSIGN_OR_RETURN(std::string_view sample, input->Peek(kSampleSize));
  if (format == TraceFormat::kOracle ||
      (format == TraceFormat::kAuto && LooksLikeOracle(sample.substr(0, kSampleSize)))) {
    return AsTrace(OpenOracle(std::move(input), options));
  }

  TRUCE_ASSIGN_OR_RETURN(input, AsUtf8(std::move(input)));
  if (format == TraceFormat::kCsv) {
    if (options.column.empty()) return Error("say which column holds the pages, with --column");
    return AsTrace(OpenCsv(std::move(input), options));
  }
  TRUCE_ASSIGN_OR_RETURN(sample, input->Peek(kMountTraceMark.size()));
  if (sample.starts_with(kMountTraceMark)) return Trace(MountTraceReader(std::move(input)));
  return AsTrace(OpenText(std::move(input), options));
}

}  // namespace truce::sim
