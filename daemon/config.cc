#include "daemon/config.h"

#include <absl/strings/match.h>
#include <absl/strings/str_split.h>
#include <sys/stat.h>
#include <toml++/toml.h>

#include <algorithm>
#include <sstream>

#include "base/fd.h"
#include "base/subprocess.h"
#include "base/suggest.h"
#include "base/unit_text.h"
#include "base/units.h"
#include "daemon/control/mount_table.h"

namespace truce {
namespace {

constexpr Bytes kLargestFile = MiB(1);
// toml++ recurses once for each part of a dotted key, and no key of ours has a dot.
constexpr int kMostDotsInALine = 256;
constexpr size_t kMostMounts = 256;
constexpr std::string_view kMountTable = "mount";
constexpr std::string_view kAdoptTable = "adopt";
constexpr size_t kMostRules = 256;

absl::Status NoConfigFile(const std::string& path) {
  return Error("{} is no config file, which is a regular file of at most 1 MiB", path);
}

absl::StatusOr<std::string> ReadConfigBytes(const std::string& path) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  // The file may be on this daemon's own mount, where reading it from this process could deadlock.
  // Have a child process read it.
  if (table.IsOnTruce(table.Resolve(path))) {
    const std::string most = std::to_string(kLargestFile.count() + 1);
    const auto text = OutputOf({"head", "-c", most, "--", path}, std::chrono::seconds(30));
    if (text.ok()) return Bytes(std::ssize(*text)) > kLargestFile ? NoConfigFile(path) : text;
    return Error("cannot read the config file {}: {}", path, MessageOf(text.status()));
  }
  struct stat info = {};
  if (stat(path.c_str(), &info) != 0) return ErrnoError("cannot read the config file {}", path);
  if (!S_ISREG(info.st_mode) || Bytes(info.st_size) > kLargestFile) return NoConfigFile(path);
  std::optional<std::string> text = ReadWholeFile(path);
  if (!text) return ErrnoError("cannot read the config file {}", path);
  return *std::move(text);
}

absl::StatusOr<std::string> ReadConfigText(const std::string& path) {
  TRUCE_ASSIGN_OR_RETURN(std::string text, ReadConfigBytes(path));
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff") ||
      text.find('\0') != std::string::npos) {
    return Error("{}:1: the file is in UTF-16 or UTF-32, or is not text; save it as UTF-8", path);
  }
  int number = 0;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    ++number;
    if (!absl::StartsWith(line, "#") && std::ranges::count(line, '.') > kMostDotsInALine) {
      return Error("{}:{}: a line may have at most {} dots, and no key has any", path, number,
                   kMostDotsInALine);
    }
  }
  return text;
}

std::string_view HintFor(std::string_view complaint) {
  const auto mentions = [&](std::string_view part) {
    return complaint.find(part) != complaint.npos;
  };
  if (mentions("utf-8")) return "save the file as UTF-8";
  if (mentions("\\r")) return "end its lines with LF or CRLF";
  if (mentions("redefine")) return "give each key once, and start each mount with [[mount]]";
  return R"(write each setting as key = "value", with plain quotes)";
}

absl::StatusOr<toml::table> ParseToml(const std::string& path) {
  TRUCE_ASSIGN_OR_RETURN(const std::string text, ReadConfigText(path));
  try {
    return toml::parse(text, path);
  } catch (const toml::parse_error& error) {
    return Error("{}:{}: {}; {}", path, std::max(error.source().begin.line, 1U),
                 error.description(), HintFor(error.description()));
  }
}

std::string PlaceOf(const toml::source_region& source) {
  return fmt::format("{}:{}", *source.path, source.begin.line);
}

absl::Status Unknown(const std::string& place, std::string_view name) {
  std::vector<std::string_view> names = {kMountTable, kAdoptTable};
  for (const SettingKey& key : SettingKeys()) names.push_back(key.name);
  return Error("{}: unknown key {:?}; {}", place, name, Suggest(name, names));
}

absl::Status CheckScope(const std::string& place, const SettingKey& key, bool in_mount) {
  if ((key.scope == Scope::kMount) == in_mount) return absl::OkStatus();
  if (!in_mount) return Error("{}: {} is for one mount; put it under [[mount]]", place, key.name);
  return Error("{}: {} is for all mounts; put it above the first [[mount]]", place, key.name);
}

absl::Status ReadValue(const SettingKey& key, const toml::node& node, Settings& settings) {
  const std::string place = PlaceOf(node.source());
  if (key.name == "options" && node.is_array()) {
    for (const toml::node& item : *node.as_array()) {
      TRUCE_RETURN_IF_ERROR(ReadValue(key, item, settings));
    }
  } else if (const std::optional<std::string> text = node.value_exact<std::string>()) {
    if (text->find('\0') != text->npos) return Error("{}: {} holds a NUL", place, key.name);
    key.name == "options" ? settings.AddOptions(*text, place)
                          : settings.Set(key.name, *text, place);
  } else if (node.is_boolean() && key.value.empty()) {
    settings.Set(key.name, node.value_or(false) ? "true" : "false", place);
  } else if (node.is_number() && !key.is_path() && key.name != "options") {
    settings.Set(key.name,
                 node.is_integer() ? std::to_string(node.value_or(int64_t{0}))
                                   : fmt::format("{}", node.value_or(0.0)),
                 place);
  } else {
    return Error("{}: {} cannot be of type {}; write {} = {}", place, key.name,
                 (std::ostringstream() << node.type()).str(), key.name,
                 key.value.empty() ? "true" : fmt::format("{:?}", key.value));
  }
  return absl::OkStatus();
}

absl::StatusOr<Settings> ReadTable(const toml::table& table, bool in_mount) {
  Settings settings;
  for (const auto& [name, node] : table) {
    if (!in_mount && (name == kMountTable || name == kAdoptTable)) continue;
    const SettingKey* key = FindKey(name);
    if (key == nullptr) return Unknown(PlaceOf(name.source()), name);
    TRUCE_RETURN_IF_ERROR(CheckScope(PlaceOf(name.source()), *key, in_mount));
    TRUCE_RETURN_IF_ERROR(ReadValue(*key, node, settings));
  }
  settings.MakePathsAbsolute(std::filesystem::path(*table.source().path).parent_path());
  return settings;
}

absl::StatusOr<Settings> ReadMount(const toml::table& table) {
  const std::string place = PlaceOf(table.source());
  TRUCE_ASSIGN_OR_RETURN(Settings mount, ReadTable(table, /*in_mount=*/true));
  // The mount's `options` string can set any key, so check the scopes again.
  for (const std::string& name : mount.Keys()) {
    TRUCE_RETURN_IF_ERROR(CheckScope(place, *FindKey(name), /*in_mount=*/true));
  }
  if (!mount.Get("store"))
    return Error(R"({}: this mount has no store; add store = "PATH")", place);
  return mount;
}

absl::StatusOr<AdoptionRule> ReadRule(const toml::table& table) {
  const std::vector<std::string_view> keys = {"all",  "user",    "cgroup",
                                              "unit", "command", "penalty"};
  Settings settings;
  for (const auto& [name, node] : table) {
    if (std::ranges::count(keys, name.str()) == 0) {
      return Error("{}: [[adopt]] has no key {:?}; {}", PlaceOf(name.source()), name.str(),
                   Suggest(name, keys));
    }
    TRUCE_RETURN_IF_ERROR(ReadValue({name.str(), name == "all" ? "" : "VALUE"}, node, settings));
  }
  std::vector<std::string> targets = settings.Keys();
  std::erase(targets, "penalty");
  if (targets.size() != 1 || settings.Get("all").value_or("true") != "true") {
    return Error(
        "{}: each [[adopt]] needs exactly one of user, cgroup, unit, command or all = true",
        PlaceOf(table.source()));
  }
  const std::string& key = targets.front();
  TRUCE_ASSIGN_OR_RETURN(AdoptionRule rule,
                         settings.WithOrigin(key, AdoptionRule::Parse(key, *settings.Get(key))));
  if (const std::optional<std::string> penalty = settings.Get("penalty")) {
    TRUCE_ASSIGN_OR_RETURN(rule.penalty, settings.WithOrigin("penalty", ParseDuration(*penalty)));
  }
  return rule;
}

absl::StatusOr<std::vector<AdoptionRule>> ReadRules(const toml::node* tables) {
  std::vector<AdoptionRule> rules;
  if (tables == nullptr) return rules;
  const std::string place = PlaceOf(tables->source());
  if (!tables->is_array_of_tables()) {
    return Error("{}: start each rule with [[adopt]], in double brackets", place);
  }
  if (tables->as_array()->size() > kMostRules) {
    return Error("{}: a file may have at most {} rules", place, kMostRules);
  }
  for (const toml::node& table : *tables->as_array()) {
    TRUCE_ASSIGN_OR_RETURN(rules.emplace_back(), ReadRule(*table.as_table()));
  }
  return rules;
}

absl::StatusOr<DaemonConfig> ReadConfigFile(const std::string& path) {
  TRUCE_ASSIGN_OR_RETURN(const toml::table root, ParseToml(path));
  DaemonConfig config;
  TRUCE_ASSIGN_OR_RETURN(config.settings, ReadTable(root, /*in_mount=*/false));
  TRUCE_ASSIGN_OR_RETURN(config.adoption_rules, ReadRules(root.get(kAdoptTable)));
  const toml::node* mounts = root.get(kMountTable);
  if (mounts == nullptr) return config;
  if (!mounts->is_array_of_tables()) {
    return Error("{}: start each mount with [[mount]], in double brackets",
                 PlaceOf(mounts->source()));
  }
  if (mounts->as_array()->size() > kMostMounts) {
    return Error("{}: one daemon serves at most {} mounts", path, kMostMounts);
  }
  for (const toml::node& mount : *mounts->as_array()) {
    TRUCE_ASSIGN_OR_RETURN(config.mounts.emplace_back(), ReadMount(*mount.as_table()));
  }
  return config;
}

}  // namespace

absl::StatusOr<DaemonConfig> LoadConfig(const ConfigSource& source) {
  DaemonConfig config;
  if (source.file) {
    TRUCE_ASSIGN_OR_RETURN(config, ReadConfigFile(*source.file));
  }
  if (source.flags.Get("store")) config.mounts.assign(1, Settings());
  config.settings.Override(source.flags);
  for (Settings& mount : config.mounts) mount.Override(source.flags);
  return config;
}

}  // namespace truce
