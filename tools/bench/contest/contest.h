// A contest runs the same work in the same amount of memory under several configurations of Truce
// and Linux, its entrants, one after another.

#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "tools/bench/contest/arena.h"
#include "tools/bench/report/report.h"
#include "tools/text/terminal.h"

namespace truce {

struct ContestOptions {
  Bytes memory;  // Truce's budget; with Linux, the limit on everything.
  Bytes heap;
  std::optional<Bytes> cap;
  bool with_linux = false;
  std::vector<std::string> only;  // Entrants' keys; empty for all.
  int rounds = 1;
};

// The largest memory limit for a file job that leaves `programs` their part of `memory`.
Bytes CapBeside(Bytes programs, Bytes memory);

class Contest {
 public:
  enum class Mounting { kFirst, kByTheRun };

  // The entrants are `own`, and Linux's if the options ask for them. `files` is the space that the
  // work needs on disk.
  static absl::StatusOr<Contest> Open(const Testbed& testbed, const ContestOptions& options,
                                      std::vector<Entrant> own, Bytes files);

  const std::vector<Entrant>& entrants() const { return entrants_; }
  // The index of the first entrant of a kind.
  std::optional<size_t> Find(Entrant::Kind kind) const;
  Bytes budget() const;

  // A report with the settings that all contests have.
  Report NewReport(const std::string& benchmark) const;

  // Calls `make` with each directory that entrants will work in.
  absl::Status CreateInputs(
      const std::function<absl::Status(const std::filesystem::path&)>& make) const;
  // An arena in which nothing is cached.
  absl::StatusOr<Arena> Enter(const Entrant& entrant, Mounting mounting = Mounting::kFirst);

  // Gives each entrant an arena in each round, and calls `run` with its index. They take turns, and
  // the order is reversed from one round to the next. Before each, `announce` gets the entrant.
  absl::Status TakeTurns(const std::function<void(const Entrant&)>& announce,
                         const std::function<absl::Status(size_t, Arena&)>& run,
                         Mounting mounting = Mounting::kFirst);
  int turns() const { return static_cast<int>(entrants_.size()) * options_.rounds; }

 private:
  Contest(const Testbed& testbed, ContestOptions options)
      : testbed_(&testbed), options_(std::move(options)) {}

  absl::Status KeepOnlyTheChosen();
  absl::Status CheckSizes() const;
  absl::Status PrepareLinux();
  absl::StatusOr<Arena::Cgroups> Confine(const Entrant& entrant);

  const Testbed* testbed_;
  ContestOptions options_;
  std::vector<Entrant> entrants_;
  std::optional<ChildCgroup> cgroup_;
  std::vector<std::string> notes_;
  int arenas_ = 0;
};

// A progress bar for a known number of equal steps.
class Steps {
 public:
  explicit Steps(int64_t count) : count_(static_cast<double>(count)) {}

  void Begin(std::string label) {
    label_ = std::move(label);
    Next();
  }
  void Next() { bar_.Show(done_++ / count_, label_); }

 private:
  ProgressBar bar_;
  std::string label_;
  double count_;
  int done_ = 0;
};

}  // namespace truce
