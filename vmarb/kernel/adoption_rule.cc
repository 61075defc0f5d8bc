#include "vmarb/kernel/adoption_rule.h"

#include <absl/strings/numbers.h>
#include <fmt/format.h>
#include <pwd.h>

#include <algorithm>
#include <array>
#include <filesystem>

namespace truce {
namespace {

using RuleKind = AdoptionRule::Kind;

constexpr auto kRuleKeys =
    std::to_array<std::string_view>({"all", "user", "cgroup", "unit", "command", "pid"});
constexpr auto kUnitSuffixes = std::to_array<std::string_view>({".service", ".scope", ".slice"});
// The kernel keeps this much of a program's name.
constexpr size_t kLongestCommand = 15;

absl::StatusOr<int64_t> FindUser(const std::string& name) {
  std::array<char, 16384> buffer;
  passwd entry = {};
  passwd* found = nullptr;
  getpwnam_r(name.c_str(), &entry, buffer.data(), buffer.size(), &found);
  if (found != nullptr) return found->pw_uid;
  if (uid_t number = 0; absl::SimpleAtoi(name, &number)) return number;
  return Error("there is no user {:?}", name);
}

// Takes a path as /proc/PID/cgroup has it, or the cgroup's directory.
std::string PathInHierarchy(const std::string& text) {
  namespace fs = std::filesystem;
  fs::path path = (fs::path("/") / text).lexically_normal();
  if (!path.has_filename()) path = path.parent_path();
  std::optional<fs::path> top;
  std::error_code ignored;
  for (fs::path level = path; level.string().starts_with("/sys/fs/cgroup");
       level = level.parent_path()) {
    if (fs::exists(level / "cgroup.procs", ignored)) top = level;
  }
  if (!top) return path;
  return path == *top ? "/" : path.string().substr(top->string().size());
}

}  // namespace

absl::StatusOr<AdoptionRule> AdoptionRule::Parse(std::string_view key, const std::string& value) {
  const auto* known = std::ranges::find(kRuleKeys, key);
  if (known == kRuleKeys.end()) return Error("{:?} is no kind of rule", key);
  AdoptionRule rule = {.kind = static_cast<RuleKind>(known - kRuleKeys.begin()), .name = value};
  if (value.empty() && rule.kind != RuleKind::kAll) return Error("the {} is empty", key);
  if (rule.kind == RuleKind::kAll) {
    rule.name.clear();
  } else if (rule.kind == RuleKind::kUser) {
    TRUCE_ASSIGN_OR_RETURN(rule.id, FindUser(value));
  } else if (rule.kind == RuleKind::kCgroup) {
    rule.name = PathInHierarchy(value);
  } else if (rule.kind == RuleKind::kUnit) {
    if (value.find('/') != std::string::npos) {
      return Error("{:?} is not the name of a unit, such as cron.service", value);
    }
    const auto is_suffix = [&](std::string_view suffix) { return value.ends_with(suffix); };
    if (std::ranges::none_of(kUnitSuffixes, is_suffix)) rule.name += ".service";
  } else if (rule.kind == RuleKind::kCommand) {
    rule.name = value.substr(value.rfind('/') + 1, kLongestCommand);
    if (rule.name.empty()) return Error("{:?} is not the name of a program", value);
  } else if (pid_t pid = 0; absl::SimpleAtoi(value, &pid) && pid > 0) {
    rule.id = pid;
    rule.name = std::to_string(pid);
  } else {
    return Error("{:?} is not a process id; to name a program, use --command", value);
  }
  return rule;
}

absl::StatusOr<AdoptionRule> AdoptionRule::Parse(const std::string& word) {
  const size_t equals = word.find('=');
  return Parse(word.substr(0, equals), equals == std::string::npos ? "" : word.substr(equals + 1));
}

std::string AdoptionRule::ToString() const {
  const std::string_view key = kRuleKeys[static_cast<size_t>(kind)];
  return kind == RuleKind::kAll ? std::string(key) : fmt::format("{}={}", key, name);
}

bool AdoptionRule::Matches(const ProcessIdentity& process,
                           std::span<const std::string> cgroups) const {
  switch (kind) {
    case RuleKind::kAll:
      return true;
    case RuleKind::kUser:
      return process.user == id;
    case RuleKind::kCgroup:
      return InCgroup(cgroups, name);
    case RuleKind::kUnit:
      // systemd names each unit's cgroup after it.
      return std::ranges::any_of(cgroups, [&](const std::string& path) {
        return (path + "/").find("/" + name + "/") != std::string::npos;
      });
    case RuleKind::kCommand:
      return process.command == name;
    case RuleKind::kProcess:
      break;
  }
  return false;
}

bool InCgroup(std::span<const std::string> cgroups, std::string_view ancestor) {
  return ancestor == "/" || std::ranges::any_of(cgroups, [&](std::string_view path) {
           return path.starts_with(ancestor) &&
                  (path.size() == ancestor.size() || path[ancestor.size()] == '/');
         });
}

}  // namespace truce
