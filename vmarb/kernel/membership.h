// Keeps the adoption rules, and works out which process falls under which.

#pragma once

#include <absl/container/flat_hash_map.h>

#include <map>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/clock.h"
#include "base/status.h"
#include "vmarb/kernel/adoption_rule.h"
#include "vmarb/kernel/fork_events.h"
#include "vmarb/kernel/process_identity.h"

namespace truce {

using RuleId = int64_t;

enum class RuleSource {
  kCommand,   // truce adopt.
  kConfig,    // The config file.
  kRun,       // truce run, with the kernel back end.
  kFallback,  // truce run, for those processes that the job's own pager does not serve.
  kRelease,   // truce release: it keeps a process out that another rule would take.
};

struct ActiveRule {
  AdoptionRule rule;
  RuleSource source = RuleSource::kCommand;
  // If set, the rule covers only this user's processes, and cannot raise their penalty.
  std::optional<uid_t> confined_to;
};

struct Member {
  pid_t pid = 0;
  RuleId rule = 0;
  ProcessIdentity identity;
};

// Has no lock. It reads nothing that waits for another process.
class Membership {
 public:
  static constexpr size_t kMostRulesAUser = 256;  // For a confined user.

  explicit Membership(const Clock& clock) : clock_(clock) {}

  // Whether Add would accept them all; if not, why not.
  absl::Status Check(std::span<const ActiveRule> rules) const;
  // It replaces a rule for the same target. A rule for a process ends with its last descendant.
  RuleId Add(const ActiveRule& rule);
  // Removes the rule for each target: "all" removes every rule, and a pid excludes that process and
  // its descendants from all rules. Continues after an error, and returns the first one.
  absl::Status Release(std::span<const AdoptionRule> targets, std::optional<uid_t> confined_to);
  void RemoveAllFrom(RuleSource source);

  // Looks for processes that are new, gone or changed. True if any member or rule has changed since
  // the last call.
  bool Refresh();

  const std::map<RuleId, ActiveRule>& rules() const { return rules_; }
  // As of the last Refresh.
  std::vector<Member> Members() const;

 private:
  struct Known {
    ProcessIdentity identity;
    std::vector<std::string> cgroups;
    std::optional<bool> exempt;        // Determined once a rule matches.
    std::optional<Duration> cpu_time;  // As of `read`.
    Instant started;                   // When it was first seen with this name.
    Instant checked;                   // When its CPU time was last checked.
    Instant read;                      // When its identity and cgroups were last read.
    std::optional<RuleId> rule;
  };

  enum class Change { kNone, kRead, kEnded };

  // Lists /proc, to add new processes and drop those that have ended. Skips that, and returns
  // false, if there has been no fork or change of rules since a recent listing.
  bool ListIfForked(Instant now);
  // Reads the process again if it may have changed.
  Change Reread(pid_t pid, Known& known, Instant now);
  void FollowForks();
  absl::Status CheckAdopted(pid_t pid, std::optional<uid_t> confined_to) const;
  absl::Status RemoveRule(const AdoptionRule& target, std::optional<uid_t> confined_to);
  void Inherit(pid_t pid, const Known& known);
  // Passes rules on to the present descendants of `unmarked_`, except those that have a rule of
  // their own.
  void MarkTrees();
  std::optional<RuleId> BestRule(pid_t pid, const Known& known) const;
  void Assign(pid_t pid, Known& known);
  void RemoveRules(auto unwanted);

  const Clock& clock_;
  std::map<RuleId, ActiveRule> rules_;
  RuleId next_id_ = 1;
  // Rules other than for a process cover only this cgroup: the one whose limit the budget follows.
  std::string scope_ = "/";
  bool rules_changed_ = false;
  bool members_changed_ = false;

  std::map<pid_t, Known> known_;  // All processes.
  // The rule that a process has as the descendant of one that the rule names.
  absl::flat_hash_map<pid_t, RuleId> inherited_;
  std::vector<std::pair<pid_t, RuleId>> unmarked_;
  std::optional<ForkEvents> forks_;
  std::string newest_pid_;
  Instant listed_;
};

}  // namespace truce
