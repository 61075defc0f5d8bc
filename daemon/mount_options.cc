#include "daemon/mount_options.h"

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "base/fd.h"
#include "base/suggest.h"
#include "daemon/settings.h"

namespace truce {
namespace {

// The options that libfuse 3.14 and later accept and that make sense for Truce, and the atime
// options.
constexpr auto kPlainOptions = std::to_array<std::string_view>(
    {"allow_other", "allow_root", "async", "auto_unmount", "debug", "default_permissions", "dev",
     "dirsync", "exec", "noatime", "nodev", "nodiratime", "noexec", "nosuid", "ro", "rw",
     "strictatime", "suid", "sync"});
constexpr auto kOptionsWithText = std::to_array<std::string_view>(
    {"context", "defcontext", "fscontext", "fsname", "rootcontext", "subtype"});

bool UsersMayAllowOthers() {
  const std::string settings = ReadWholeFile("/etc/fuse.conf").value_or("");
  const std::vector<absl::string_view> lines = absl::StrSplit(settings, '\n');
  return std::ranges::any_of(lines, [](absl::string_view line) {
    return absl::StripAsciiWhitespace(line.substr(0, line.find('#'))) == "user_allow_other";
  });
}

absl::Status CheckMountOption(const std::string& option) {
  const std::pair<std::string, std::string> parts = absl::StrSplit(option, absl::MaxSplits('=', 1));
  const auto& [name, value] = parts;
  if (name == "max_read") {
    if (uint32_t bytes = 0; absl::SimpleAtoi(value, &bytes)) return absl::OkStatus();
    return Error("cannot mount with the option {:?}: give a number of bytes", option);
  }
  if (!value.empty() && std::ranges::count(kOptionsWithText, name) > 0) return absl::OkStatus();
  if (std::ranges::count(kPlainOptions, option) == 0) {
    std::vector<std::string_view> known(kPlainOptions.begin(), kPlainOptions.end());
    for (const SettingKey& key : SettingKeys()) known.push_back(key.name);
    return Error("cannot mount with the unknown option {:?}; {}", option, Suggest(name, known));
  }
  if (option.starts_with("allow_") && geteuid() != 0 && !UsersMayAllowOthers()) {
    return Error("cannot mount with {}: only root may, unless /etc/fuse.conf has user_allow_other",
                 option);
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CheckMountOptions(const std::vector<std::string>& options) {
  for (const std::string& option : options) TRUCE_RETURN_IF_ERROR(CheckMountOption(option));
  return absl::OkStatus();
}

}  // namespace truce
