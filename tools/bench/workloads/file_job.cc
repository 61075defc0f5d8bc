#include "tools/bench/workloads/file_job.h"

#include <xxhash.h>

#include <algorithm>
#include <fstream>

#include "base/clock.h"
#include "tools/bench/workloads/text_lines.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kLinesAChunk = 16384;
constexpr Duration kLongestRun = std::chrono::minutes(30);
constexpr const char* kOutput = "output.txt";
// The number of random reads in one run. A small input gets fewer, down to kFewestReads.
constexpr int64_t kReadsOfRuns = 4000;
constexpr int64_t kReadsOfPages = 50000;
constexpr int64_t kFewestReads = 1000;

void AddLine(TextDigest& digest, const TextLine& line) {
  const uint64_t hash = XXH3_64bits(line.data(), line.size());
  ++digest.lines;
  digest.in_order = Mix(digest.in_order) + hash;
  digest.in_any_order += hash;
}

absl::StatusOr<TextDigest> ReadText(const fs::path& path) {
  std::ifstream file(path, std::ios::binary);
  TextDigest digest;
  std::vector<TextLine> chunk(kLinesAChunk);
  TextLine previous = {};
  while (file) {
    file.read(chunk.front().data(), kLinesAChunk * std::ssize(TextLine()));
    for (int64_t i = 0; i * std::ssize(TextLine()) < file.gcount(); ++i) {
      AddLine(digest, chunk[i]);
      digest.sorted &= std::exchange(previous, chunk[i]) <= chunk[i];
    }
  }
  if (!file.eof()) return ErrnoError("cannot read {}", path.string());
  return digest;
}

}  // namespace

absl::StatusOr<TextDigest> WriteLines(const fs::path& path, Bytes size) {
  const int64_t lines = std::max<int64_t>(size.count() / std::ssize(TextLine()), 1);
  std::ofstream file(path, std::ios::binary);
  TextDigest digest = {.matches = (lines + kLinesANeedle - 1) / kLinesANeedle, .sorted = false};
  std::vector<TextLine> chunk;
  while (digest.lines < lines && file) {
    chunk.resize(std::min(kLinesAChunk, lines - digest.lines));
    for (TextLine& line : chunk) AddLine(digest, line = LineNumber(digest.lines));
    file.write(chunk.front().data(), std::ssize(chunk) * std::ssize(TextLine()));
  }
  file.close();
  if (!file) return ErrnoError("cannot write {}", path.string());
  return digest;
}

absl::StatusOr<FileJob::Kind> FileJob::ParseKind(const std::string& name) {
  if (name == "sort") return Kind::kSort;
  if (name == "cp") return Kind::kCopy;
  if (name == "grep") return Kind::kGrep;
  if (name == "random") return Kind::kRandomRuns;
  return Error("{:?} is not a job; there are sort, cp, grep and random", name);
}

Bytes FileJob::SuitableInput(Kind kind, Bytes budget) {
  if (kind == Kind::kSort) return budget / 3;  // It has three copies: input, runs and output.
  return kind == Kind::kCopy ? budget * 4 / 3 : budget * 2 / 3;
}

absl::StatusOr<FileJob> FileJob::Prepare(Kind kind, fs::path directory, Bytes size,
                                         std::string reader) {
  TRUCE_ASSIGN_OR_RETURN(const TextDigest input, WriteLines(directory / kInput, size));
  return FileJob(kind, {.directory = std::move(directory)}, input, std::move(reader));
}

FileJob FileJob::StartedWith(SpawnOptions spawn) const {
  return {kind_, std::move(spawn), input_, reader_};
}

int64_t FileJob::random_reads() const {
  const bool runs = kind_ == Kind::kRandomRuns;
  const int64_t places = input_.lines * std::ssize(TextLine()) / KiB(runs ? 64 : 4).count();
  return std::clamp<int64_t>(places, kFewestReads, runs ? kReadsOfRuns : kReadsOfPages);
}

std::vector<Argv> FileJob::Commands() const {
  if (kind_ == Kind::kCopy) return {{"cp", kInput, kOutput}, {"sync", kOutput}};
  if (kind_ == Kind::kGrep) return {{"grep", "-c", std::string(kNeedle), kInput}};
  if (kind_ != Kind::kSort) {
    return {{reader_, "--random-reads", kInput, kind_ == Kind::kRandomRuns ? "64K" : "4K",
             std::to_string(random_reads())}};
  }
  // A small buffer makes it an external merge sort, as Nelson's was.
  return {{"sort", "--parallel=1", "-S", "16M", "-T", ".", "-o", kOutput, kInput}};
}

absl::StatusOr<Duration> FileJob::Run() const {
  SpawnOptions options = spawn_;
  options.environment.emplace_back("LC_ALL=C");
  const Instant start = SystemClock().Now();
  for (const Argv& command : Commands()) {
    TRUCE_ASSIGN_OR_RETURN(const std::string output, OutputOf(command, kLongestRun, options));
    if (kind_ == Kind::kGrep && output != fmt::format("{}\n", input_.matches)) {
      return Error("grep counted {:?} lines, not {}", output, input_.matches);
    }
  }
  return SystemClock().Now() - start;
}

absl::Status FileJob::CheckOutputIn(const fs::path& directory) const {
  // The other kinds write no output file, and check their results in each run.
  if (kind_ != Kind::kSort && kind_ != Kind::kCopy) return absl::OkStatus();
  const fs::path path = directory / kOutput;
  TRUCE_ASSIGN_OR_RETURN(const TextDigest output, ReadText(path));
  const bool right = kind_ == Kind::kCopy
                         ? output.in_order == input_.in_order
                         : output.in_any_order == input_.in_any_order && output.sorted;
  if (!right || output.lines != input_.lines) {
    return Error("the output of {} has a wrong checksum", Commands().front().front());
  }
  if (std::remove(path.c_str()) != 0) return ErrnoError("cannot remove the output");
  return absl::OkStatus();
}

}  // namespace truce
