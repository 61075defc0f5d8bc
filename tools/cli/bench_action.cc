#include "tools/cli/bench_action.h"

#include <unistd.h>

#include <fstream>

namespace truce {
namespace {

// Checks an output path in advance, so that a bad one does not waste a long run. Creates nothing.
absl::Status CheckWritable(const std::filesystem::path& path) {
  std::error_code error;
  const std::filesystem::path directory = absolute(path, error).parent_path();
  if (is_directory(path, error))
    return Error("cannot write {:?}: it is a directory", path.string());
  if (access(path.c_str(), W_OK) == 0 ||
      (errno == ENOENT && access(directory.c_str(), W_OK) == 0)) {
    return absl::OkStatus();
  }
  return ErrnoError("cannot write {:?}", path.string());
}

absl::Status WriteDocument(const std::string& path, const std::string& text) {
  std::ofstream file(path, std::ios::binary);
  file << text;
  file.close();
  return file ? absl::OkStatus() : ErrnoError("cannot write {:?}", path);
}

}  // namespace

void SetBenchmark(CommandLine& line, Benchmark benchmark, bool one_store) {
  static const std::string kDefaultStore = "directory";
  const auto& store = one_store
                          ? line.Option("--store", "KIND", "directory or rocksdb", kDefaultStore)
                          : kDefaultStore;
  const auto& parent =
      line.Option("--dir", "DIR", "Work in a new directory below this one, on a disk", "/var/tmp");
  const bool& json = line.Flag("--json", "Print JSON");
  const auto& page = line.Option("--report", "FILE.html", "Also write a page, with any charts");
  const auto& plot = line.Option("--plot", "FILE.svg", "Also write the main chart");
  line.Action([&, benchmark = std::move(benchmark)] {
    for (const auto& path : {page, plot}) {
      if (path) TRUCE_RETURN_IF_ERROR(CheckWritable(*path));
    }
    TRUCE_ASSIGN_OR_RETURN(const Testbed testbed, Testbed::Create(parent, store));
    TRUCE_ASSIGN_OR_RETURN(const Report report, benchmark(testbed));
    std::fputs((json ? report.AsJson() : report.AsText()).c_str(), stdout);
    if (page) TRUCE_RETURN_IF_ERROR(WriteDocument(*page, report.AsHtml()));
    if (plot && report.charts.empty()) return Error("this benchmark has no chart for --plot");
    if (plot) TRUCE_RETURN_IF_ERROR(WriteDocument(*plot, report.charts.front().AsSvg()));
    return report.failure;
  });
}

}  // namespace truce
