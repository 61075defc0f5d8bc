#include "fs/store/volume/disk/volume_directory.h"

#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <charconv>
#include <thread>

#include "fs/store/volume/format/format.h"

namespace truce::volume {
namespace {

namespace fs = std::filesystem;

constexpr const char* kFormatFile = "FORMAT";
// Marks a volume that is being created. It is renamed to kFormatFile when all else is durable.
constexpr const char* kUnfinishedFile = "FORMAT.unfinished";
constexpr const char* kUpgradedFile = "FORMAT.new";
constexpr std::string_view kMagic = "truce volume\nversion ";

// A daemon that has just been unmounted or killed takes a moment to release the lock.
constexpr int kLockAttempts = 100;
constexpr Duration kLockPause = std::chrono::milliseconds(20);

absl::Status CheckFormat(const std::string& path, std::string_view text) {
  if (!text.starts_with(kMagic)) {
    return Error("{} is not a Truce volume: its {} file is another program's, or damaged", path,
                 kFormatFile);
  }
  text.remove_prefix(kMagic.size());
  uint64_t version = 0;
  std::from_chars(text.begin(), text.end(), version);
  if (version > kFormatVersion) {
    return Error("the volume {} has format version {}, and this Truce knows {}: use a newer Truce",
                 path, version, kFormatVersion);
  }
  if (version == 0) return Error("the volume {} has no version in its {} file", path, kFormatFile);
  return absl::OkStatus();
}

std::string CurrentFormat() { return fmt::format("{}{}\n", kMagic, kFormatVersion); }

// A new volume needs a directory that is empty, or holds what an interrupted creation left.
absl::Status CheckUnused(const fs::path& path) {
  std::error_code error;
  const bool unfinished = fs::exists(path / kUnfinishedFile, error);
  for (const fs::path& entry : fs::directory_iterator(path, error)) {
    const std::string name = entry.filename();
    const bool ours =
        name == "index" || name == "data" || name == "reserve" || name == kUnfinishedFile;
    if (name != "lost+found" && !(unfinished && ours)) {
      return Error("{} is not a Truce volume, and not empty: name a new or empty directory",
                   path.native());
    }
  }
  if (error) return Error("cannot create the volume {}: {}", path.native(), error.message());
  return absl::OkStatus();
}

}  // namespace

absl::Status VolumeDirectory::Check(const fs::path& path, Use use) {
  const std::string& name = path.native();
  const auto check_creatable = [&](const fs::path& directory) {
    if (faccessat(AT_FDCWD, directory.c_str(), W_OK | X_OK, AT_EACCESS) == 0)
      return absl::OkStatus();
    return ErrnoError("cannot create the volume {}", name);
  };
  const Fd directory(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!directory.valid()) {
    if (errno != ENOENT || use != Use::kWriteOrCreate)
      return ErrnoError("cannot open the volume {}", name);
    return check_creatable((path.has_filename() ? path : path.parent_path()).parent_path() / ".");
  }
  if (const auto format = ReadWholeFile(kFormatFile, directory.get()))
    return CheckFormat(name, *format);
  if (errno != ENOENT) return ErrnoError("cannot read {}/{}", name, kFormatFile);
  if (use != Use::kWriteOrCreate)
    return Error("{} is not a Truce volume: it has no {} file", name, kFormatFile);
  TRUCE_RETURN_IF_ERROR(CheckUnused(path));
  return check_creatable(path);
}

absl::StatusOr<VolumeDirectory> VolumeDirectory::Open(const fs::path& path, Use use) {
  const std::string& name = path.native();
  if (use == Use::kWriteOrCreate && mkdir(path.c_str(), 0700) != 0 && errno != EEXIST) {
    return ErrnoError("cannot create the volume {}", name);
  }
  Fd directory(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!directory.valid()) return ErrnoError("cannot open the volume {}", name);
  std::error_code error;
  VolumeDirectory opened(fs::canonical(path, error), std::move(directory));
  if (error) return Error("cannot open the volume {}: {}", name, error.message());
  TRUCE_RETURN_IF_ERROR(opened.Lock(use));

  TRUCE_RETURN_IF_ERROR(Check(path, use));
  if (const auto format = ReadWholeFile(kFormatFile, opened.directory_.get())) {
    opened.is_old_ = *format != CurrentFormat();
  } else if (errno != ENOENT) {
    return ErrnoError("cannot read {}/{}", name, kFormatFile);
  } else {
    TRUCE_RETURN_IF_ERROR(opened.StartCreation());
  }
  return opened;
}

absl::Status VolumeDirectory::FinishCreation() {
  TRUCE_RETURN_IF_ERROR(Sync());
  const Fd parent(openat(directory_.get(), "..", O_RDONLY | O_CLOEXEC));
  if ((parent.valid() && fsync(parent.get()) != 0) ||
      renameat(directory_.get(), kUnfinishedFile, directory_.get(), kFormatFile) != 0) {
    return ErrnoError("cannot create the volume {}", path_.native());
  }
  is_new_ = false;
  return Sync();
}

absl::Status VolumeDirectory::Upgrade() {
  if (!is_old_) return absl::OkStatus();
  if (!WriteFormat(kUpgradedFile) ||
      renameat(directory_.get(), kUpgradedFile, directory_.get(), kFormatFile) != 0) {
    return ErrnoError("cannot upgrade the volume {} to version {}", path_.native(), kFormatVersion);
  }
  is_old_ = false;
  return Sync();
}

bool VolumeDirectory::WriteFormat(const char* name) const {
  const std::string text = CurrentFormat();
  const Fd file(
      openat(directory_.get(), name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0644));
  return file.valid() && write(file.get(), text.data(), text.size()) == std::ssize(text) &&
         fsync(file.get()) == 0;
}

absl::Status VolumeDirectory::Sync() const {
  return fsync(directory_.get()) == 0 ? absl::OkStatus()
                                      : ErrnoError("cannot sync {}", path_.native());
}

absl::Status VolumeDirectory::Lock(Use use) const {
  for (int attempt = 0; attempt < kLockAttempts; ++attempt) {
    if (flock(directory_.get(), LOCK_NB | (use == Use::kRead ? LOCK_SH : LOCK_EX)) == 0) {
      return absl::OkStatus();
    }
    if (errno != EWOULDBLOCK) return ErrnoError("cannot lock the volume {}", path_.native());
    std::this_thread::sleep_for(kLockPause);
  }
  return Error("the volume {} is in use by another process: unmount it first", path_.native());
}

absl::Status VolumeDirectory::StartCreation() {
  std::error_code error;
  for (const fs::path& leftover : {index(), data(), reserve()}) {
    if (!error) fs::remove_all(leftover, error);
  }
  if (error) return Error("cannot create the volume {}: {}", path_.native(), error.message());

  if (!WriteFormat(kUnfinishedFile) || fsync(directory_.get()) != 0 ||
      mkdir(index().c_str(), 0700) != 0 || mknod(data().c_str(), S_IFREG | 0600, 0) != 0) {
    return ErrnoError("cannot create the volume {}", path_.native());
  }
  is_new_ = true;
  return absl::OkStatus();
}

}  // namespace truce::volume
