#include "daemon/settings.h"
#include "fs/store/open/store_location.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_split.h>

#include <algorithm>
#include <array>

namespace truce {
namespace {

constexpr auto kKeys = std::to_array<SettingKey>({
    {"memory", "SIZE", Scope::kLive, "The budget that files and programs share (default auto)"},
    {"penalty", "TIME", Scope::kLive,
     "How long a program's page is safe from files; 0 to inf (default 20m)"},
    {"fixed-cache", "SIZE", Scope::kLive, "Give files this much and programs the rest, always"},
    {"file-policy", "NAME", Scope::kDaemon, "How the cache chooses what to evict (default mach)"},
    {"swap-dir", "DIR", Scope::kDaemon, "Where programs' pages go (default /var/tmp)"},
    {"group", "NAME", Scope::kDaemon, "Let its members use \"truce run\""},
    {"metrics", "ADDRESS", Scope::kDaemon, "Serve Prometheus metrics on PORT or HOST:PORT"},
    {"log-file", "FILE", Scope::kDaemon, "Log here, not to syslog"},
    {"log-level", "LEVEL", Scope::kDaemon, "debug, info, warning, error or off (default info)"},
    {"store", "STORE", Scope::kMount, "A directory, or rocksdb:PATH for a volume"},
    {"mountpoint", "DIR", Scope::kMount, "Where its files appear (default: the store's own path)"},
    {"shared", "", Scope::kMount, "Other mounts or machines change the directory too"},
    {"compression", "NAME", Scope::kMount, "For a volume's new data: none, lz4 or zstd"},
    {"options", "OPTS", Scope::kMount, "Mount options, such as ro,allow_other"},
});

// Options that are for mount(8) or systemd, and hints that libfuse does not take.
constexpr auto kIgnoredOptions = std::to_array<std::string_view>(
    {"_netdev",    "atime",    "auto",       "defaults",      "diratime", "group",
     "iversion",   "lazytime", "loud",       "noauto",        "nofail",   "noiversion",
     "nolazytime", "nomand",   "norelatime", "nostrictatime", "nouser",   "owner",
     "relatime",   "silent",   "user",       "users"});
constexpr auto kIgnoredPrefixes =
    std::to_array<std::string_view>({"x-", "X-", "comment=", "user="});

bool IsIgnored(std::string_view option) {
  return std::ranges::count(kIgnoredOptions, option) > 0 ||
         std::ranges::any_of(kIgnoredPrefixes,
                             [&](auto start) { return option.starts_with(start); });
}

}  // namespace

std::span<const SettingKey> SettingKeys() { return kKeys; }

const SettingKey* FindKey(std::string_view name) {
  const auto* key = std::ranges::find(kKeys, name, &SettingKey::name);
  return key == kKeys.end() ? nullptr : key;
}

absl::StatusOr<Settings> Settings::Parse(std::span<const std::string> assignments) {
  Settings settings;
  for (const std::string& assignment : assignments) {
    const size_t equals = assignment.find('=');
    if (equals == std::string::npos) {
      return Error("{:?} is not a setting; write one such as memory=1G", assignment);
    }
    settings.Set(assignment.substr(0, equals), assignment.substr(equals + 1));
  }
  return settings;
}

std::vector<std::string> Settings::Assignments() const {
  std::vector<std::string> assignments;
  for (const auto& [key, entry] : entries_) assignments.push_back(key + "=" + entry.value);
  return assignments;
}

void Settings::Set(std::string_view key, std::string value, std::string origin) {
  entries_[std::string(key)] = {std::move(value), std::move(origin)};
}

std::optional<std::string> Settings::Get(std::string_view key) const {
  const auto found = entries_.find(key);
  return found == entries_.end() ? std::nullopt : std::optional(found->second.value);
}

std::vector<std::string> Settings::Keys() const {
  std::vector<std::string> keys;
  for (const auto& [key, entry] : entries_) keys.push_back(key);
  return keys;
}

void Settings::AddOptions(std::string_view list, const std::string& origin) {
  for (const absl::string_view item : absl::StrSplit(std::string(list), ',', absl::SkipEmpty())) {
    const std::string option(absl::StripAsciiWhitespace(item));
    if (IsIgnored(option)) continue;
    auto [name, value] =
        std::pair<std::string, std::string>(absl::StrSplit(option, absl::MaxSplits('=', 1)));
    // Mount options are mostly spelled with underscores.
    std::ranges::replace(name, '_', '-');
    const SettingKey* key = FindKey(name);
    if (key == nullptr || name == "options") {
      AddKernelOption({option, origin});
    } else {
      Set(name, key->value.empty() && option == name ? "true" : value, origin);
    }
  }
}

void Settings::AddKernelOption(const Entry& option) {
  Entry& options = entries_["options"];
  options = {options.value + (options.value.empty() ? "" : ",") + option.value, option.origin};
}

void Settings::Override(const Settings& stronger) {
  for (const auto& [key, entry] : stronger.entries_) {
    if (key == "options") {
      AddKernelOption(entry);
    } else {
      entries_[key] = entry;
    }
  }
}

void Settings::MakePathsAbsolute(const std::filesystem::path& directory) {
  for (auto& [name, entry] : entries_) {
    const SettingKey* key = FindKey(name);
    if (key == nullptr || !key->is_path()) continue;
    StoreLocation location =
        name == "store" ? StoreLocation::Parse(entry.value) : StoreLocation{.path = entry.value};
    if (!location.path.empty()) location.path = directory / location.path;
    entry.value = location.ToString();
  }
}

absl::Status Settings::WithOrigin(std::string_view key, const absl::Status& status) const {
  const auto found = entries_.find(key);
  if (status.ok() || found == entries_.end() || found->second.origin.empty()) return status;
  return Error("{}: {}", found->second.origin, MessageOf(status));
}

}  // namespace truce
