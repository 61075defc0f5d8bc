#include "tools/bench/files/fio.h"

#include <nlohmann/json.hpp>

namespace truce {

absl::StatusOr<Duration> FioJob::Run() const {
  using std::chrono::milliseconds;
  // fio splits a file's path at colons, so it gets the name alone.
  Argv argv = {"fio", "--name=bench", "--output-format=json", "--thread",
               mapped ? "--ioengine=mmap" : "--ioengine=psync", "--gtod_reduce=1", "--invalidate=0",
               // As real tools do: cat and cp announce a scan, and most databases announce nothing.
               fmt::format("--fadvise_hint={:d}", !pattern.starts_with("rand")),
               "--create_on_open=1", "--end_fsync=1", "--randrepeat=0",
               "--filename=" + file.filename().string(), "--rw=" + pattern,
               fmt::format("--bs={}", block.count()),
               fmt::format("--size={}M", size.count() / MiB(1).count()),
               fmt::format("--direct={:d}", direct)};
  if (runtime) {
    argv.insert(argv.end(), {"--time_based", "--norandommap",
                             fmt::format("--runtime={}ms", *runtime / milliseconds(1))});
  }
  SpawnOptions options = spawn;
  options.directory = file.parent_path();
  TRUCE_ASSIGN_OR_RETURN(const std::string text, OutputOf(argv, std::chrono::minutes(30), options));
  // Notes may come first.
  const auto output = nlohmann::json::parse(text.substr(std::min(text.find('{'), text.size())),
                                            nullptr, /*allow_exceptions=*/false);
  const nlohmann::json::json_pointer rate(pattern.ends_with("read") ? "/jobs/0/read/iops"
                                                                    : "/jobs/0/write/iops");
  if (!output.is_object() || output.value(rate, 0.0) <= 0) {
    return Error("fio gave no rate for {} on {}", pattern, file.string());
  }
  return std::chrono::duration_cast<Duration>(
      std::chrono::duration<double>(1 / output.value(rate, 0.0)));
}

}  // namespace truce
