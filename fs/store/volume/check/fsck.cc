#include "fs/store/volume/check/fsck.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>

#include "fs/store/volume/check/audit.h"
#include "fs/store/volume/disk/volume_directory.h"

namespace truce::volume {
namespace {

namespace fs = std::filesystem;

constexpr size_t kRepairsPerBatch = 1000;

absl::Status Described(Errno error) {
  return error.ok() ? absl::OkStatus() : Error("{}", ErrnoText(error.code()));
}

absl::Status Described(const std::error_code& error) { return Described(Errno(error.value())); }

// An index, null if it will not open, and what is wrong with its files.
struct Examined {
  std::unique_ptr<Index> index;
  absl::Status damage;
};

absl::StatusOr<Examined> Examine(const fs::path& path) {
  absl::StatusOr<std::unique_ptr<Index>> index = Index::Open(path, {.read_only = true});
  if (absl::IsDataLoss(index.status())) return Examined{nullptr, index.status()};
  TRUCE_RETURN_IF_ERROR(index.status());
  absl::Status damage = (*index)->Verify();
  return Examined{*std::move(index), std::move(damage)};
}

// Makes a new index at `to` from all that can be read of `from`.
absl::Status CopyReadable(Index& from, const fs::path& to) {
  TRUCE_ASSIGN_OR_RETURN(const std::unique_ptr<Index> copy, Index::Open(to, {.create = true}));
  Batch batch;
  from.ScanPastDamage([&](std::string_view key, std::string_view value) {
    batch.Put(std::string(key), std::string(value));
    return batch.changes.size() < kRepairsPerBatch || copy->Apply(std::exchange(batch, {})).ok();
  });
  TRUCE_RETURN_IF_ERROR(Described(copy->Apply(batch)));
  return Described(copy->Checkpoint());
}

absl::Status RebuildCopy(const fs::path& from, const fs::path& to) {
  std::error_code error;
  fs::copy(from, to, error);
  TRUCE_RETURN_IF_ERROR(Described(error));
  TRUCE_RETURN_IF_ERROR(Index::Rebuild(to));
  TRUCE_ASSIGN_OR_RETURN(const Examined rebuilt, Examine(to));
  return rebuilt.damage;
}

absl::Status Repair(const fs::path& path, const Batch& repairs) {
  TRUCE_ASSIGN_OR_RETURN(const std::unique_ptr<Index> index, Index::Open(path, {}));
  TRUCE_RETURN_IF_ERROR(Described(index->Apply(repairs)));
  return Described(index->Checkpoint());
}

// Gives `directory` and its files to the owner of `model`, as root may be repairing a
// user's volume.
absl::Status HandOver(const fs::path& directory, const fs::path& model) {
  struct stat owner {};
  TRUCE_RETURN_IF_ERROR(Described(Errno::Of(stat(model.c_str(), &owner))));
  std::error_code error;
  fs::permissions(directory, fs::perms::owner_all, error);
  if (geteuid() != 0) return Described(error);
  for (const fs::path& file : fs::directory_iterator(directory, error)) {
    TRUCE_RETURN_IF_ERROR(Described(Errno::Of(lchown(file.c_str(), owner.st_uid, owner.st_gid))));
  }
  return Described(Errno::Of(lchown(directory.c_str(), owner.st_uid, owner.st_gid)));
}

fs::path UnusedName(const fs::path& stem) {
  std::error_code error;
  for (int number = 1; true; ++number) {
    fs::path name = fmt::format("{}.{}", stem.native(), number);
    if (!fs::exists(name, error)) return name;
  }
}

// The new index is made and mended beside the old one, so a crash leaves one or the other. The old
// one is kept, for it may hold more than we could read.
absl::StatusOr<FsckReport> ReplaceIndex(const VolumeDirectory& directory, Examined old,
                                        DataFile& data) {
  const fs::path fresh = directory.index().concat(".new");
  std::error_code error;
  fs::remove_all(fresh, error);
  const bool opens = old.index != nullptr;
  TRUCE_RETURN_IF_ERROR(opens ? CopyReadable(*old.index, fresh)
                              : RebuildCopy(directory.index(), fresh));
  old.index.reset();

  TRUCE_ASSIGN_OR_RETURN(Examined salvaged, Examine(fresh));
  TRUCE_RETURN_IF_ERROR(salvaged.damage);
  Findings findings = Audit(*salvaged.index, data);
  salvaged.index.reset();
  TRUCE_RETURN_IF_ERROR(Repair(fresh, findings.repairs));
  TRUCE_RETURN_IF_ERROR(HandOver(fresh, directory.data()));

  const fs::path kept = UnusedName(directory.index().concat(".damaged"));
  if (renameat2(AT_FDCWD, fresh.c_str(), AT_FDCWD, directory.index().c_str(), RENAME_EXCHANGE) !=
          0 ||
      std::rename(fresh.c_str(), kept.c_str()) != 0) {
    return ErrnoError("cannot put {} in place", fresh.native());
  }
  TRUCE_RETURN_IF_ERROR(directory.Sync());
  std::vector<Problem>& problems = findings.report.problems;
  problems.insert(
      problems.begin(),
      {.what = fmt::format("the index is damaged ({})", MessageOf(old.damage)),
       .remedy = fmt::format("make a new one from what can be read, {}and keep the old as {}",
                             opens ? "" : "which may undo recent changes, ", kept.native())});
  return std::move(findings.report);
}

absl::StatusOr<FsckReport> CheckIn(const VolumeDirectory& directory, FsckMode mode) {
  TRUCE_ASSIGN_OR_RETURN(const std::unique_ptr<DataFile> data,
                         DataFile::Open(directory.data(), /*read_only=*/true));
  TRUCE_ASSIGN_OR_RETURN(Examined examined, Examine(directory.index()));
  if (!examined.damage.ok() && mode == FsckMode::kRepair) {
    return ReplaceIndex(directory, std::move(examined), *data);
  }

  Findings findings = examined.index != nullptr ? Audit(*examined.index, *data) : Findings();
  examined.index.reset();
  std::vector<Problem>& problems = findings.report.problems;
  if (!examined.damage.ok()) {
    problems.insert(problems.begin(),
                    {.what = fmt::format("the index is damaged ({})", MessageOf(examined.damage)),
                     .remedy = "make a new one from what can be read"});
  }
  if (mode == FsckMode::kRepair && !findings.repairs.changes.empty()) {
    TRUCE_RETURN_IF_ERROR(Repair(directory.index(), findings.repairs));
  }
  return std::move(findings.report);
}

}  // namespace

absl::StatusOr<FsckReport> Fsck(const std::string& path, FsckMode mode) {
  const bool repairs = mode == FsckMode::kRepair;
  TRUCE_ASSIGN_OR_RETURN(const VolumeDirectory directory,
                         VolumeDirectory::Open(path, repairs ? VolumeDirectory::Use::kWrite
                                                             : VolumeDirectory::Use::kRead));
  absl::StatusOr<FsckReport> report = CheckIn(directory, mode);
  if (report.ok()) return report;
  return Error("cannot {} the volume {}: {}", repairs ? "repair" : "check", path,
               MessageOf(report.status()));
}

}  // namespace truce::volume
