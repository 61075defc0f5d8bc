#include "daemon/in_place/covered_directory.h"

#include <spdlog/spdlog.h>
#include <sys/mount.h>
#include <unistd.h>

#include <algorithm>

namespace truce {
namespace {

namespace fs = std::filesystem;

// A copy of the mount at `directory` that is attached nowhere. Not valid without the privilege.
Fd PrivateViewOf(const fs::path& directory) {
  Fd view(open_tree(AT_FDCWD, directory.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC));
  // Otherwise our own mount would propagate to it.
  mount_attr unshared = {.propagation = MS_PRIVATE};
  if (mount_setattr(view.get(), "", AT_EMPTY_PATH, &unshared, sizeof unshared) != 0) return {};
  return view;
}

}  // namespace

absl::Status CheckMayCover(const MountTable& table, const fs::path& directory) {
  for (const char* needed : {"/bin/sh", "/lib", "/etc", "/dev", "/proc", "/sys", "/run"}) {
    if (!IsWithin(table.Resolve(needed), directory)) continue;
    return Error(
        "cannot serve {} in place, because the daemon itself needs {}; choose a directory of data, "
        "such as /home or /srv",
        directory.string(), needed);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<FileInUse>> FilesToKeepOutside(const MountTable& table,
                                                          const fs::path& directory) {
  const bool may_bind = PrivateViewOf(directory).valid();
  std::vector<FileInUse> files = FindFilesInUse(directory);
  std::ranges::sort(files, {}, [](const FileInUse& file) { return file.path.parent_path(); });
  std::vector<FileInUse> kept;
  for (FileInUse& file : files) {
    const fs::path parent = file.path.parent_path();
    if (may_bind && table.Holding(file.path) != table.Holding(directory)) continue;
    if (!may_bind || parent == directory) {
      return Error(
          "cannot serve {} in place while {}: programs that start later could not share that file "
          "with it; close the program first{}",
          directory.string(), file.Describe(), parent == directory ? "" : ", or mount as root");
    }
    if (kept.empty() || !IsWithin(parent, kept.back().path.parent_path())) {
      kept.push_back(std::move(file));
    }
  }
  return kept;
}

std::vector<std::string> PrivilegeFlagsOf(const MountTable& table, const fs::path& store) {
  const MountEntry* mount = table.HoldingBeneathTruce(store);
  std::vector<std::string> flags;
  if (mount == nullptr || geteuid() != 0) return flags;
  if (!mount->HasFlag("nosuid")) flags.emplace_back("suid");
  if (!mount->HasFlag("nodev")) flags.emplace_back("dev");
  return flags;
}

absl::StatusOr<std::unique_ptr<CoveredDirectory>> CoveredDirectory::Open(
    const fs::path& directory) {
  std::unique_ptr<CoveredDirectory> covered(new CoveredDirectory(directory));
  covered->beneath_.Reset(open(directory.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (!covered->beneath_.valid()) return ErrnoError("cannot open the store {}", directory.string());
  covered->private_view_ = PrivateViewOf(directory);
  return covered;
}

fs::path CoveredDirectory::store_path() const {
  if (!has_private_view()) return directory_;
  return fmt::format("/proc/self/fd/{}", private_view_.get());
}

absl::StatusOr<std::vector<std::string>> CoveredDirectory::Prepare(
    const std::vector<std::string>& chosen) {
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_ASSIGN_OR_RETURN(const std::vector<FileInUse> files, FilesToKeepOutside(table, directory_));
  for (const FileInUse& file : files) {
    spdlog::info("{} stays outside the mount while {}", file.path.parent_path().string(),
                 file.Describe());
  }
  if (has_private_view()) {
    binds_.emplace(directory_, std::move(beneath_), table.VisibleBelow(directory_), files);
  }

  std::vector<std::string> flags = PrivilegeFlagsOf(table, directory_);
  if (geteuid() == 0) flags.emplace_back("allow_other");
  const MountEntry* beneath = table.Holding(directory_);
  for (const char* flag : {"noexec", "noatime"}) {
    if (beneath != nullptr && beneath->HasFlag(flag)) flags.emplace_back(flag);
  }
  flags.insert(flags.end(), chosen.begin(), chosen.end());
  if (beneath != nullptr && beneath->HasFlag("ro")) flags.emplace_back("ro");
  return flags;
}

}  // namespace truce
