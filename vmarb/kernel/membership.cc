#include "vmarb/kernel/membership.h"

#include <algorithm>
#include <iterator>
#include <set>
#include <tuple>
#include <utility>

#include "vmarb/host/memory_scope.h"
#include "vmarb/kernel/exemptions.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

// A process changes its name or user only by running, but others can move it to another cgroup.
constexpr Duration kRereadIfItRan = 2s;
constexpr Duration kLongestBetweenChecks = 16s;
constexpr Duration kRereadAnyway = 60s;
constexpr Duration kServerStartup = 5s;

bool IsForProcess(const ActiveRule& active) {
  return active.rule.kind == AdoptionRule::Kind::kProcess;
}

bool IsFromRun(const ActiveRule& active) {
  return active.source == RuleSource::kRun || active.source == RuleSource::kFallback;
}

std::string CgroupOfBudget() {
  const std::optional<MemoryCgroup> cgroup = MemoryScope::All().back().cgroup();
  if (!cgroup || cgroup->directory == cgroup->hierarchy) return "/";
  return cgroup->directory.string().substr(cgroup->hierarchy.string().size());
}

// The last field of /proc/loadavg, which changes with each fork.
std::string NewestPid() {
  const std::string text = ReadWholeFile("/proc/loadavg").value_or("");
  return text.substr(text.rfind(' ') + 1);
}

absl::Status CheckProcess(pid_t pid, std::optional<uid_t> confined_to) {
  const Fd directory = OpenProcess(pid);
  const std::optional<ProcessIdentity> process = ProcessIdentity::Read(directory);
  if (!process) return Error("there is no process {}", pid);
  if (process->is_thread) return Error("{} is a thread; give the id of its process", pid);
  if (confined_to && !process->BelongsTo(*confined_to)) {
    return Error("permission denied: process {} does not belong to user {}", pid, *confined_to);
  }
  if (const std::optional<std::string> what = FindExemption(pid, directory, *process)) {
    return Error("process {} is {}, and is never adopted", pid, *what);
  }
  return absl::OkStatus();
}

}  // namespace

void Membership::RemoveRules(auto unwanted) {
  if (std::erase_if(rules_, unwanted) == 0) return;
  absl::erase_if(inherited_, [&](const auto& entry) { return !rules_.contains(entry.second); });
  rules_changed_ = true;
}

absl::Status Membership::Check(std::span<const ActiveRule> rules) const {
  for (const ActiveRule& rule : rules) {
    if (const std::optional<uid_t> user = rule.confined_to) {
      const auto is_users = [&](const auto& entry) { return entry.second.confined_to == user; };
      if (std::ranges::count_if(rules_, is_users) + rules.size() > kMostRulesAUser) {
        return Error("user {} may have {} jobs and rules at most; put several programs under one",
                     *user, kMostRulesAUser);
      }
      if (rule.rule.kind == AdoptionRule::Kind::kUser && rule.rule.id != *user) {
        return Error("permission denied: user {} may adopt only its own processes", *user);
      }
    }
    if (!IsForProcess(rule) || IsFromRun(rule)) continue;
    TRUCE_RETURN_IF_ERROR(CheckProcess(static_cast<pid_t>(rule.rule.id), rule.confined_to));
  }
  return absl::OkStatus();
}

RuleId Membership::Add(const ActiveRule& rule) {
  if (rule.rule.inherited() && !forks_) forks_.emplace();
  if (!IsForProcess(rule)) scope_ = CgroupOfBudget();
  FollowForks();
  RemoveRules([&](const auto& entry) {
    const ActiveRule& old = entry.second;
    if (IsForProcess(rule)) return !IsFromRun(rule) && old.rule.SameTarget(rule.rule);
    // A rule for many processes cancels earlier releases of single processes, so it adopts them
    // again.
    return old.confined_to == rule.confined_to &&
           (old.rule.SameTarget(rule.rule) ||
            (old.source == RuleSource::kRelease && rule.source == RuleSource::kCommand));
  });
  const RuleId id = next_id_++;
  rules_[id] = rule;
  rules_changed_ = true;
  if (IsForProcess(rule)) {
    const auto pid = static_cast<pid_t>(rule.rule.id);
    inherited_[pid] = id;
    // A job of `truce run` has no descendants yet.
    if (!IsFromRun(rule)) unmarked_.emplace_back(pid, id);
  }
  return id;
}

absl::Status Membership::Release(std::span<const AdoptionRule> targets,
                                 std::optional<uid_t> confined_to) {
  const bool changed = Refresh();
  members_changed_ = changed;
  absl::Status outcome;
  for (const AdoptionRule& target : targets) {
    if (target.kind != AdoptionRule::Kind::kProcess) {
      outcome.Update(RemoveRule(target, confined_to));
      continue;
    }
    const absl::Status adopted = CheckAdopted(static_cast<pid_t>(target.id), confined_to);
    if (adopted.ok()) Add({target, RuleSource::kRelease, confined_to});
    outcome.Update(adopted);
  }
  return outcome;
}

absl::Status Membership::CheckAdopted(pid_t pid, std::optional<uid_t> confined_to) const {
  const auto known = known_.find(pid);
  if (known == known_.end() || !known->second.rule) return Error("process {} is not adopted", pid);
  const auto rule = rules_.find(*known->second.rule);
  if (confined_to && rule != rules_.end() && rule->second.confined_to != confined_to) {
    return Error("permission denied: process {} was adopted by another user", pid);
  }
  return absl::OkStatus();
}

absl::Status Membership::RemoveRule(const AdoptionRule& target, std::optional<uid_t> confined_to) {
  const size_t before = rules_.size();
  const bool all = target.kind == AdoptionRule::Kind::kAll;
  RemoveRules([&](const auto& entry) {
    const ActiveRule& active = entry.second;
    return (!confined_to || active.confined_to == confined_to) && !IsFromRun(active) &&
           (all || active.rule.SameTarget(target));
  });
  if (all || rules_.size() < before) return absl::OkStatus();
  return Error(R"(there is no rule {}; "truce status" lists the rules)", target.ToString());
}

void Membership::RemoveAllFrom(RuleSource source) {
  RemoveRules([&](const auto& entry) { return entry.second.source == source; });
}

bool Membership::Refresh() {
  const Instant now = clock_.Now();
  const bool listed = ListIfForked(now);
  // A process that is missing from the list has ended, and all its forks are in the queue by now.
  std::vector<pid_t> ended;
  for (const auto& [pid, rule] : inherited_) {
    if (listed && !known_.contains(pid)) ended.push_back(pid);
  }
  FollowForks();
  for (const pid_t pid : ended) inherited_.erase(pid);

  std::vector<std::pair<int64_t, pid_t>> changed;
  for (auto entry = known_.begin(); entry != known_.end();) {
    auto& [pid, known] = *entry;
    const Change change = Reread(pid, known, now);
    if (change == Change::kEnded) {
      members_changed_ |= known.rule.has_value();
      entry = known_.erase(entry);
      continue;
    }
    if (change == Change::kRead || rules_changed_)
      changed.emplace_back(known.identity.start_time, pid);
    ++entry;
  }
  std::ranges::sort(changed);  // Parents before their children.
  for (const auto& [start_time, pid] : changed) Inherit(pid, known_.at(pid));
  if (!unmarked_.empty()) MarkTrees();
  if (std::exchange(rules_changed_, false)) {
    members_changed_ = true;
    for (auto& [pid, known] : known_) Assign(pid, known);
  } else {
    for (const auto& [start_time, pid] : changed) Assign(pid, known_.at(pid));
  }

  std::set<RuleId> in_use;
  for (const auto& [pid, rule] : inherited_) in_use.insert(rule);
  members_changed_ |= std::erase_if(rules_, [&](const auto& entry) {
                        return IsForProcess(entry.second) && !in_use.contains(entry.first);
                      }) > 0;
  if (std::ranges::none_of(rules_,
                           [](const auto& entry) { return entry.second.rule.inherited(); })) {
    forks_.reset();
  }
  return std::exchange(members_changed_, false);
}

std::vector<Member> Membership::Members() const {
  std::vector<Member> members;
  for (const auto& [pid, known] : known_) {
    if (known.rule && rules_.contains(*known.rule)) {
      members.push_back({pid, *known.rule, known.identity});
    }
  }
  return members;
}

bool Membership::ListIfForked(Instant now) {
  const std::string newest = NewestPid();
  if (std::exchange(newest_pid_, newest) == newest && !rules_changed_ &&
      now - listed_ < kLongestBetweenChecks) {
    return false;
  }
  listed_ = now;
  const std::vector<pid_t> pids = ListProcesses();
  for (const pid_t pid : pids) known_.try_emplace(pid);
  std::erase_if(known_, [&](const auto& entry) {
    const bool ended = !std::ranges::binary_search(pids, entry.first);
    members_changed_ |= ended && entry.second.rule;
    return ended;
  });
  return true;
}

Membership::Change Membership::Reread(pid_t pid, Known& known, Instant now) {
  const bool is_new = !known.cpu_time;
  // The pid staggers the rereads, so that the cost does not come all at once.
  const bool overdue = now - known.read >= kRereadAnyway + pid % 64 * 1s;
  const Duration between_checks =
      std::clamp(known.checked - known.started, kRereadIfItRan, kLongestBetweenChecks);
  if (!is_new && !rules_changed_ && !overdue && now - known.checked < between_checks) {
    return Change::kNone;
  }
  known.checked = now;
  const std::optional<Duration> cpu_time = CpuTimeOf(pid);
  if (!cpu_time) return Change::kEnded;
  if (!is_new && !overdue) {
    if (known.cpu_time == cpu_time || known.identity.is_kernel_thread) return Change::kNone;
    // The longer it has stayed the same, the less likely a change is.
    const Duration unchanged_for = known.read - known.started;
    if (!rules_changed_ && now - known.read < unchanged_for * 4) return Change::kNone;
  }
  known.cpu_time = cpu_time;

  const Fd directory = OpenProcess(pid);
  std::optional<ProcessIdentity> identity = ProcessIdentity::Read(directory);
  if (!identity) return Change::kEnded;
  if (!is_new && identity->start_time != known.identity.start_time) {
    // Another process has been given the pid. The next listing finds it as a new one.
    inherited_.erase(pid);
    return Change::kEnded;
  }
  // A storage server opens its device soon after it starts, so check the exemption again while the
  // process is new.
  if (identity->command != known.identity.command) known.started = now;
  if (now - known.started < kServerStartup) known.exempt.reset();
  members_changed_ |= known.rule && *identity != known.identity;
  known.identity = *std::move(identity);
  known.cgroups = CgroupsOf(directory);
  known.read = now;
  return Change::kRead;
}

void Membership::FollowForks() {
  if (!forks_) return;
  for (const ForkEvent& fork : forks_->Take()) {
    if (const auto parent = inherited_.find(fork.parent); parent != inherited_.end()) {
      inherited_[fork.child] = RuleId{parent->second};
    } else {
      inherited_.erase(fork.child);
    }
  }
}

void Membership::Inherit(pid_t pid, const Known& known) {
  // Inherit the parent's rule here too, in case the fork event was missed.
  if (const auto parent = inherited_.find(known.identity.parent); parent != inherited_.end()) {
    inherited_.try_emplace(pid, RuleId{parent->second});
  }
  const std::optional<RuleId> rule = BestRule(pid, known);
  if (!rule || rules_.at(*rule).rule.kind != AdoptionRule::Kind::kCommand) return;
  if (std::exchange(inherited_[pid], *rule) != *rule) unmarked_.emplace_back(pid, *rule);
}

void Membership::MarkTrees() {
  std::map<pid_t, std::vector<pid_t>> children;
  for (const auto& [pid, known] : known_) children[known.identity.parent].push_back(pid);
  for (const auto& [root, id] : std::exchange(unmarked_, {})) {
    const auto rule = rules_.find(id);
    if (rule == rules_.end()) continue;
    // Parents were read at different times, so a reused pid could create a cycle.
    std::set<pid_t> visited;
    for (std::vector<pid_t> unvisited = {root}; !unvisited.empty();) {
      const pid_t pid = unvisited.back();
      unvisited.pop_back();
      if (const auto own = inherited_.find(pid); pid != root && own != inherited_.end()) {
        const ActiveRule& other = rules_.at(own->second);
        if (IsForProcess(other) && (other.rule.id == pid || !IsForProcess(rule->second))) continue;
      }
      if (!visited.insert(pid).second) continue;
      inherited_[pid] = id;
      std::ranges::copy(children[pid], std::back_inserter(unvisited));
    }
  }
  rules_changed_ = true;
}

std::optional<RuleId> Membership::BestRule(pid_t pid, const Known& known) const {
  const auto inherited = inherited_.find(pid);
  const bool in_scope = InCgroup(known.cgroups, scope_);
  std::optional<RuleId> best;
  // Rules rank by kind; then a rule that names the process itself; then the deeper cgroup; then the
  // newer.
  std::tuple<AdoptionRule::Kind, bool, size_t> best_rank;
  for (const auto& [id, active] : rules_) {
    if (active.confined_to && !known.identity.BelongsTo(*active.confined_to)) continue;
    if (!IsForProcess(active) && !in_scope) continue;
    const bool named = active.rule.Matches(known.identity, known.cgroups);
    if (!named && (inherited == inherited_.end() || inherited->second != id)) continue;
    const bool is_cgroup = active.rule.kind == AdoptionRule::Kind::kCgroup;
    const std::tuple rank(active.rule.kind, named, is_cgroup ? active.rule.name.size() : 0);
    if (best && rank < best_rank) continue;
    best = id;
    best_rank = rank;
  }
  return best;
}

void Membership::Assign(pid_t pid, Known& known) {
  std::optional<RuleId> rule = BestRule(pid, known);
  if (rule && !known.exempt) {
    known.exempt = FindExemption(pid, OpenProcess(pid), known.identity).has_value();
  }
  if (rule && (*known.exempt || rules_.at(*rule).source == RuleSource::kRelease)) rule.reset();
  members_changed_ |= std::exchange(known.rule, rule) != rule;
}

}  // namespace truce
