// How a user names a store: "DIR" or "rocksdb:PATH".

#pragma once

#include <string>
#include <string_view>

namespace truce {

struct StoreLocation {
  enum class Kind { kDirectory, kVolume };
  static constexpr std::string_view kVolumePrefix = "rocksdb:";

  static StoreLocation Parse(std::string_view text) {
    if (!text.starts_with(kVolumePrefix)) return {Kind::kDirectory, std::string(text)};
    return {Kind::kVolume, std::string(text.substr(kVolumePrefix.size()))};
  }
  // The reverse.
  std::string ToString() const {
    return std::string(kind == Kind::kVolume ? kVolumePrefix : "") + path;
  }

  Kind kind = Kind::kDirectory;
  std::string path;
};

}  // namespace truce
