#include "tools/bench/interactive.h"

#include <absl/strings/ascii.h>

#include <cstdlib>

#include "base/clock.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestAnswer = 5min;

absl::Status Failure(const Subprocess& process) {
  std::string complaint = process.ErrorOutput();
  absl::StripAsciiWhitespace(&complaint);
  return Error("the interactive program failed: {}", complaint.empty() ? "no answer" : complaint);
}

}  // namespace

absl::StatusOr<InteractiveProgram> InteractiveProgram::Start(Argv command, Bytes heap,
                                                             const SpawnOptions& options) {
  command.push_back(std::to_string(heap.count()));
  InteractiveProgram program(std::make_unique<Subprocess>(command, options));
  TRUCE_RETURN_IF_ERROR(program.AwaitAnswer().status());
  return program;
}

absl::StatusOr<Duration> InteractiveProgram::Touch(const std::function<void()>& meanwhile) {
  return Time("touch", meanwhile);
}

absl::StatusOr<Duration> InteractiveProgram::Time(const std::string& command,
                                                  const std::function<void()>& meanwhile) {
  process_->Write(command + "\n");
  TRUCE_ASSIGN_OR_RETURN(const std::string nanoseconds, AwaitAnswer(meanwhile));
  return Duration(std::atoll(nanoseconds.c_str()));
}

absl::Status InteractiveProgram::Grow(Bytes more) {
  process_->Write(fmt::format("grow {}\n", more.count()));
  return AwaitAnswer().status();
}

absl::Status InteractiveProgram::Finish() {
  const ProcessResult result = process_->Finish(kLongestAnswer);
  return result.ok() && result.out == "ok\n" ? absl::OkStatus() : Failure(*process_);
}

absl::StatusOr<std::string> InteractiveProgram::AwaitAnswer(
    const std::function<void()>& meanwhile) {
  const Instant deadline = SystemClock().Now() + kLongestAnswer;
  while (true) {
    if (std::optional<std::string> line = process_->ReadLine(100ms)) return *std::move(line);
    if (process_->AwaitExit(0s) || SystemClock().Now() > deadline) return Failure(*process_);
    if (meanwhile) meanwhile();
  }
}

Bytes ProcessMemory(pid_t pid, const std::string& field) {
  const std::string status = ReadWholeFile(fmt::format("/proc/{}/status", pid)).value_or("");
  const size_t line = status.find("\n" + field + ":");
  return KiB(line == std::string::npos ? 0 : std::atoll(&status[line + field.size() + 2]));
}

}  // namespace truce
