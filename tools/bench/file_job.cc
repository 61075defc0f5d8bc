#include "tools/bench/file_job.h"

#include <xxhash.h>

#include <array>
#include <cstring>
#include <fstream>

#include "base/clock.h"
#include "tools/bench/mix.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

using Line = std::array<char, 64>;  // With its newline.

constexpr int64_t kLinesAChunk = 16384;
constexpr Duration kLongestRun = std::chrono::minutes(30);
constexpr const char* kInput = "input.txt";
constexpr const char* kOutput = "output.txt";
// No random line has a space.
constexpr std::string_view kNeedle = "a needle";
constexpr int64_t kLinesANeedle = 1000;

Line LineNumber(int64_t number) {
  // Each byte becomes one of the 64 characters from '0' on.
  constexpr uint64_t kEachByte = 0x0101010101010101;
  Line line;
  for (size_t i = 0; i < line.size(); i += sizeof(uint64_t)) {
    const uint64_t word = (Mix(number * line.size() + i) & kEachByte * 63) + kEachByte * '0';
    std::memcpy(&line[i], &word, sizeof word);
  }
  if (number % kLinesANeedle == 0) kNeedle.copy(&line[line.size() / 2], kNeedle.size());
  line.back() = '\n';
  return line;
}

void AddLine(TextDigest& digest, const Line& line) {
  const uint64_t hash = XXH3_64bits(line.data(), line.size());
  ++digest.lines;
  digest.in_order = Mix(digest.in_order) + hash;
  digest.in_any_order += hash;
}

absl::StatusOr<TextDigest> WriteText(const fs::path& path, Bytes size) {
  const int64_t lines = std::max<int64_t>(size.count() / std::ssize(Line()), 1);
  std::ofstream file(path, std::ios::binary);
  TextDigest digest = {.matches = (lines + kLinesANeedle - 1) / kLinesANeedle, .sorted = false};
  std::vector<Line> chunk;
  while (digest.lines < lines && file) {
    chunk.resize(std::min(kLinesAChunk, lines - digest.lines));
    for (Line& line : chunk) AddLine(digest, line = LineNumber(digest.lines));
    file.write(chunk.front().data(), std::ssize(chunk) * std::ssize(Line()));
  }
  file.close();
  if (!file) return ErrnoError("cannot write {}", path.string());
  return digest;
}

absl::StatusOr<TextDigest> ReadText(const fs::path& path) {
  std::ifstream file(path, std::ios::binary);
  TextDigest digest;
  std::vector<Line> chunk(kLinesAChunk);
  Line previous = {};
  while (file) {
    file.read(chunk.front().data(), kLinesAChunk * std::ssize(Line()));
    for (int64_t i = 0; i * std::ssize(Line()) < file.gcount(); ++i) {
      AddLine(digest, chunk[i]);
      digest.sorted &= std::exchange(previous, chunk[i]) <= chunk[i];
    }
  }
  if (!file.eof()) return ErrnoError("cannot read {}", path.string());
  return digest;
}

}  // namespace

absl::StatusOr<FileJob::Kind> FileJob::ParseKind(const std::string& name) {
  if (name == "sort") return Kind::kSort;
  if (name == "cp") return Kind::kCopy;
  if (name == "grep") return Kind::kGrep;
  return Error("{:?} is not a job; there are sort, cp and grep", name);
}

Bytes FileJob::SuitableInput(Kind kind, Bytes budget) {
  if (kind == Kind::kSort) return budget / 3;  // It has three copies: input, runs and output.
  return kind == Kind::kGrep ? budget * 2 / 3 : budget * 4 / 3;
}

absl::StatusOr<FileJob> FileJob::Prepare(Kind kind, fs::path directory, Bytes size) {
  TRUCE_ASSIGN_OR_RETURN(const TextDigest input, WriteText(directory / kInput, size));
  return FileJob(kind, std::move(directory), input);
}

std::vector<Argv> FileJob::Commands() const {
  if (kind_ == Kind::kCopy) return {{"cp", kInput, kOutput}, {"sync", kOutput}};
  if (kind_ == Kind::kGrep) return {{"grep", "-c", std::string(kNeedle), kInput}};
  // A small buffer makes it an external merge sort, as Nelson's was.
  return {{"sort", "--parallel=1", "-S", "16M", "-T", ".", "-o", kOutput, kInput}};
}

absl::StatusOr<Duration> FileJob::Run() const {
  const SpawnOptions options = {.environment = {"LC_ALL=C"}, .directory = directory_};
  const Instant start = SystemClock().Now();
  for (const Argv& command : Commands()) {
    TRUCE_ASSIGN_OR_RETURN(const std::string output, OutputOf(command, kLongestRun, options));
    if (kind_ == Kind::kGrep && output != fmt::format("{}\n", input_.matches)) {
      return Error("grep counted {:?} lines, not {}", output, input_.matches);
    }
  }
  return SystemClock().Now() - start;
}

absl::Status FileJob::CheckOutput() const {
  if (kind_ == Kind::kGrep) return absl::OkStatus();  // Each run checks its own.
  TRUCE_ASSIGN_OR_RETURN(const TextDigest output, ReadText(directory_ / kOutput));
  const bool right = kind_ == Kind::kCopy
                         ? output.in_order == input_.in_order
                         : output.in_any_order == input_.in_any_order && output.sorted;
  if (!right || output.lines != input_.lines) {
    return Error("the output of {} has a wrong checksum", Commands().front().front());
  }
  if (std::remove((directory_ / kOutput).c_str()) != 0)
    return ErrnoError("cannot remove the output");
  return absl::OkStatus();
}

}  // namespace truce
