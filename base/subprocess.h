// Other programs, run with a time limit.

#pragma once

#include <sys/types.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/fd.h"
#include "base/status.h"
#include "base/units.h"

namespace truce {

// A program, which is looked up in PATH, and its arguments.
using Argv = std::vector<std::string>;

struct SpawnOptions {
  std::vector<std::string> environment;  // NAME=VALUE, on top of this process's own.
  std::string directory;                 // Where it starts; empty for here.
  // Runs in the child just before exec, so it should keep to system calls.
  std::function<void()> before_exec;
};

struct ProcessResult {
  int exit_code = 0;  // As a shell gives it: 128 + N after signal N, 127 if exec failed.
  bool timed_out = false;
  std::string out;
  std::string err;

  bool ok() const { return exit_code == 0 && !timed_out; }
  // What went wrong, in one line.
  std::string ErrorSummary() const;
};

// A child that leads its own process group. The group is killed when this object dies, and the
// child also when the thread that started it does.
class Subprocess {
 public:
  explicit Subprocess(const Argv& argv, const SpawnOptions& options = {});
  ~Subprocess();
  Subprocess(const Subprocess&) = delete;
  Subprocess& operator=(const Subprocess&) = delete;

  pid_t pid() const { return pid_; }
  // Signals the child alone, if it has not been waited for.
  void Signal(int signal) const;
  // True as soon as the child has ended; false if it has not after `timeout`.
  bool AwaitExit(Duration timeout) const;

  // Writes to its standard input. False if that is closed.
  bool Write(std::string_view text);
  // The next line of its standard output, without the newline. Empty at the end, or after
  // `timeout`. Output is kept in memory, so the child never waits for a reader.
  std::optional<std::string> ReadLine(Duration timeout);
  // Its standard error so far.
  std::string ErrorOutput() const;

  // Closes its input and waits for it, killing the group at the limit. Call it once. The result
  // holds the output that ReadLine has not taken.
  ProcessResult Finish(Duration limit);

 private:
  int Reap();

  pid_t pid_ = -1;
  Fd pidfd_;
  Fd in_;
  Fd out_;
  Fd err_;
  size_t out_taken_ = 0;
};

ProcessResult RunProcess(const Argv& argv, Duration limit, const SpawnOptions& options = {});

// The standard output of a program that must succeed. An error quotes what it complained of.
absl::StatusOr<std::string> OutputOf(const Argv& argv, Duration limit,
                                     const SpawnOptions& options = {});

// The file that a shell would run for this name or path, if there is one.
std::optional<std::string> FindProgram(const std::string& name);

// `word`, such that a shell reads it back as it is.
std::string ShellQuote(std::string_view word);

}  // namespace truce
