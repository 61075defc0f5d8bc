#include "fs/store/open/open_store.h"

#include "fs/store/directory/directory_store.h"
#include "fs/store/volume/volume_store.h"

namespace truce {

StoreLocation StoreLocation::Parse(std::string_view text) {
  constexpr std::string_view kVolumePrefix = "rocksdb:";
  if (!text.starts_with(kVolumePrefix)) return {Kind::kDirectory, std::string(text)};
  return {Kind::kVolume, std::string(text.substr(kVolumePrefix.size()))};
}

absl::StatusOr<std::unique_ptr<Store>> OpenStore(std::string_view location,
                                                 const StoreOptions& options) {
  const auto [kind, path] = StoreLocation::Parse(location);
  if (path.empty())
    return Error("the store \"{}\" names no path: use DIR or rocksdb:PATH", location);
  if (kind == StoreLocation::Kind::kVolume) return volume::VolumeStore::Make(path, options);
  if (options.compression.value_or(Compression::kNone) != Compression::kNone) {
    return Error("cannot compress {}: a directory keeps plain files; use rocksdb:PATH", path);
  }
  return DirectoryStore::Make(path, options);
}

}  // namespace truce
