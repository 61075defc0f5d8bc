// Drives truce-interactive, for benchmarks and tests.

#pragma once

#include <functional>
#include <memory>
#include <string>

#include "base/status.h"
#include "base/subprocess.h"
#include "base/units.h"

namespace truce {

class InteractiveProgram {
 public:
  // `command` ends in the path of truce-interactive. Returns once the heap is filled.
  static absl::StatusOr<InteractiveProgram> Start(Argv command, Bytes heap,
                                                  const SpawnOptions& options = {});

  pid_t pid() const { return process_->pid(); }

  // How long the program took to touch its whole heap. Calls `meanwhile` ten times a second.
  absl::StatusOr<Duration> Touch(const std::function<void()>& meanwhile = {});
  // How long it took to open, read and close a small file; or to change it and fsync it too.
  absl::StatusOr<Duration> Read(const std::string& path) { return Time("read " + path); }
  absl::StatusOr<Duration> Save(const std::string& path) { return Time("save " + path); }
  absl::Status Grow(Bytes more);
  // Ends the program. Fails unless every byte of its heap was right.
  absl::Status Finish();

 private:
  explicit InteractiveProgram(std::unique_ptr<Subprocess> process) : process_(std::move(process)) {}

  absl::StatusOr<Duration> Time(const std::string& command,
                                const std::function<void()>& meanwhile = {});
  absl::StatusOr<std::string> AwaitAnswer(const std::function<void()>& meanwhile = {});

  std::unique_ptr<Subprocess> process_;
};

// A size from /proc/PID/status, such as "RssAnon". Zero if the process is gone.
Bytes ProcessMemory(pid_t pid, const std::string& field);

}  // namespace truce
