// Settings as a user writes them. One key serves as a flag, in a config file and after -o.

#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/status.h"

namespace truce {

enum class Scope {
  kLive,    // Of the daemon, and `truce set` changes it.
  kDaemon,  // Of the daemon: all its mounts have it in common.
  kMount,
};

struct SettingKey {
  std::string_view name;
  std::string_view value;  // What --help calls the value. Empty for a switch.
  Scope scope;
  std::string_view help;

  bool is_path() const { return value == "DIR" || value == "FILE" || value == "STORE"; }
};

std::span<const SettingKey> SettingKeys();
// Null if there is none.
const SettingKey* FindKey(std::string_view name);

// Values by key, not yet checked, each with the place that it came from.
class Settings {
 public:
  // From words such as "memory=1G".
  static absl::StatusOr<Settings> Parse(std::span<const std::string> assignments);
  std::vector<std::string> Assignments() const;

  // `origin` is such as "truce.toml:3", or empty for the command line.
  void Set(std::string_view key, std::string value, std::string origin = "");
  std::optional<std::string> Get(std::string_view key) const;
  std::vector<std::string> Keys() const;

  // Takes a list as it comes after -o. Our keys become settings, and what is for the kernel is
  // added to "options".
  void AddOptions(std::string_view list, const std::string& origin = "");
  // The values of `stronger` replace ours, except that its "options" come after ours.
  void Override(const Settings& stronger);
  // Makes relative paths start at `directory`.
  void MakePathsAbsolute(const std::filesystem::path& directory);

  // Returns `status` with its message prefixed by where `key` was set, such as "truce.toml:3".
  absl::Status WithOrigin(std::string_view key, const absl::Status& status) const;
  template <typename T>
  absl::StatusOr<T> WithOrigin(std::string_view key, absl::StatusOr<T> result) const {
    return result.ok() ? std::move(result) : WithOrigin(key, result.status());
  }

 private:
  struct Entry {
    std::string value;
    std::string origin;
  };

  void AddKernelOption(const Entry& option);

  std::map<std::string, Entry, std::less<>> entries_;
};

}  // namespace truce
