#include "fs/store/open/open_store.h"

#include "fs/store/directory/directory_store.h"
#include "fs/store/volume/volume_store.h"

namespace truce {

absl::Status CheckStore(std::string_view location, const StoreOptions& options) {
  const auto [kind, path] = StoreLocation::Parse(location);
  if (path.empty())
    return Error("the store \"{}\" names no path: use DIR or rocksdb:PATH", location);
  if (kind == StoreLocation::Kind::kVolume) {
    if (options.shared) {
      return Error("cannot share the volume {}: one machine uses it at a time; share a directory",
                   path);
    }
    using Use = volume::VolumeDirectory::Use;
    return volume::VolumeDirectory::Check(path,
                                          options.read_only ? Use::kRead : Use::kWriteOrCreate);
  }
  if (options.compression.value_or(Compression::kNone) != Compression::kNone) {
    return Error("cannot compress {}: a directory keeps plain files; use rocksdb:PATH", path);
  }
  const Fd root(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  return root.valid() ? absl::OkStatus() : ErrnoError("cannot open the store {}", path);
}

absl::StatusOr<std::unique_ptr<Store>> OpenStore(std::string_view location,
                                                 const StoreOptions& options) {
  TRUCE_RETURN_IF_ERROR(CheckStore(location, options));
  const auto [kind, path] = StoreLocation::Parse(location);
  return kind == StoreLocation::Kind::kVolume ? volume::VolumeStore::Make(path, options)
                                              : DirectoryStore::Make(path, options);
}

}  // namespace truce
