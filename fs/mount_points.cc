#include "fs/mount_points.h"

#include <absl/strings/ascii.h>
#include <libmount/libmount.h>

#include <filesystem>
#include <memory>
#include <system_error>
#include <vector>

namespace truce {
namespace {

void AddMountPoints(const std::filesystem::path& mountinfo, dev_t device,
                    absl::flat_hash_set<std::string>& names) {
  const std::unique_ptr<libmnt_table, decltype(&mnt_unref_table)> table(
      mnt_new_table_from_file(mountinfo.c_str()), mnt_unref_table);
  const std::unique_ptr<libmnt_iter, decltype(&mnt_free_iter)> next(mnt_new_iter(MNT_ITER_FORWARD),
                                                                    mnt_free_iter);
  if (table == nullptr || next == nullptr) return;
  std::vector<libmnt_fs*> mounts;
  absl::flat_hash_set<int> elsewhere;
  for (libmnt_fs* mount = nullptr; mnt_table_next_fs(table.get(), next.get(), &mount) == 0;) {
    mounts.push_back(mount);
    if (mnt_fs_get_devno(mount) != device) elsewhere.insert(mnt_fs_get_id(mount));
  }
  // Include mounts whose parent is not listed: in a chroot, the hidden parent mount may be ours.
  for (libmnt_fs* mount : mounts) {
    const char* target = mnt_fs_get_target(mount);
    if (target != nullptr && !elsewhere.contains(mnt_fs_get_parent_id(mount))) {
      names.insert(std::filesystem::path(target).filename());
    }
  }
}

}  // namespace

absl::flat_hash_set<std::string> NamesOfMountPoints(dev_t device) {
  absl::flat_hash_set<std::string> names;
  AddMountPoints("/proc/self/mountinfo", device, names);
  std::error_code error;
  absl::flat_hash_set<std::string> seen{std::filesystem::read_symlink("/proc/self/ns/mnt", error)};
  for (std::filesystem::directory_iterator process("/proc", error), end; process != end;
       process.increment(error)) {
    if (!absl::ascii_isdigit(process->path().filename().c_str()[0])) continue;
    const std::string space = std::filesystem::read_symlink(process->path() / "ns/mnt", error);
    if (!error && seen.insert(space).second) {
      AddMountPoints(process->path() / "mountinfo", device, names);
    }
  }
  return names;
}

}  // namespace truce
