#include "tools/sim/simulator.h"

#include <filesystem>
#include <fstream>

#include "base/unit_text.h"
#include "tools/sim/input/trace.h"
#include "tools/sim/mount_study.h"
#include "tools/sim/page_study.h"
#include "tools/text/terminal.h"

namespace truce::sim {
namespace {

std::string NameOfTrace(const Request& request) {
  return request.trace == "-" ? "standard input" : request.trace;
}

// Says which trace an error is about.
template <typename T>
absl::StatusOr<T> AboutTrace(const Request& request, absl::StatusOr<T> outcome) {
  if (outcome.ok()) return outcome;
  return Error("{}: {}", NameOfTrace(request), MessageOf(outcome.status()));
}

absl::StatusOr<ReadOptions> ReadOptionsOf(const Request& request) {
  ReadOptions options = {
      .hex = request.hex, .column = request.column.value_or(""), .keep_names = request.steps};
  if (request.column == "") return Error("--column needs a heading or a number");
  if (request.page_size) {
    const absl::StatusOr<Bytes> size = ParseSize(*request.page_size);
    if (!size.ok() || *size == Bytes(0)) {
      return Error("--page-size: {:?} is not a page size; write one such as 100 or 4K",
                   *request.page_size);
    }
    options.page_size = size->count();
  }
  return options;
}

absl::StatusOr<Results> Study(const Request& request) {
  TRUCE_ASSIGN_OR_RETURN(const ReadOptions options, ReadOptionsOf(request));
  TRUCE_ASSIGN_OR_RETURN(const TraceFormat format,
                         ParseTraceFormat(request.format.value_or("auto")));
  TRUCE_ASSIGN_OR_RETURN(auto input, AboutTrace(request, OpenInput(request.trace)));
  TRUCE_ASSIGN_OR_RETURN(Trace trace,
                         AboutTrace(request, OpenTrace(std::move(input), format, options)));
  if (auto* recording = std::get_if<MountTraceReader>(&trace)) {
    TRUCE_ASSIGN_OR_RETURN(const MountStudy study, MountStudy::Plan(request));
    return AboutTrace(request, study.Run(*recording));
  }
  TRUCE_ASSIGN_OR_RETURN(const PageStudy study, PageStudy::Plan(request, options.page_size));
  return AboutTrace(request, study.Run(*std::get<std::unique_ptr<ReferenceReader>>(trace)));
}

absl::StatusOr<Results> StudyWithinMemory(const Request& request) {
  try {
    return Study(request);
  } catch (const std::bad_alloc&) {
    return Error("{}: there is not enough memory to simulate that many frames; ask for fewer",
                 NameOfTrace(request));
  }
}

absl::Status WritePlot(const Plot& plot, const std::string& path) {
  std::ofstream file(path);
  if (file) (file << plot.Svg()).flush();
  return file ? absl::OkStatus() : ErrnoError("cannot write the plot {}", path);
}

}  // namespace

absl::Status Simulate(const Request& request) {
  if (request.json + request.csv + request.steps > 1) {
    return Error("choose one of --json, --csv and --steps");
  }
  std::error_code missing;
  if (request.plot && std::filesystem::equivalent(request.trace, *request.plot, missing)) {
    return Error("the plot would overwrite the trace {}; give it another name", request.trace);
  }
  TRUCE_ASSIGN_OR_RETURN(const Results results, StudyWithinMemory(request));
  for (const std::string& warning : results.warnings) {
    Complain(fmt::format("{}: {}", NameOfTrace(request), warning));
  }
  // The results come first: they may have taken long, and must not be lost to a bad path.
  fmt::print("{}", request.json  ? AsJson(results)
                   : request.csv ? AsCsv(results)
                                 : AsTable(results));
  return request.plot ? WritePlot(results.plot, *request.plot) : absl::OkStatus();
}

}  // namespace truce::sim
