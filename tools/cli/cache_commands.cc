#include "tools/cli/cache_commands.h"

#include <fts.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <future>
#include <nlohmann/json.hpp>
#include <set>

#include "base/unit_text.h"
#include "daemon/control/status.h"
#include "fs/ioctls.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

constexpr int kFilesAtOnce = 4;
constexpr Duration kBetweenRedraws = std::chrono::milliseconds(100);

// The regular files below some paths, each once, and what is done to them.
class FileBatch {
 public:
  // Gives the bytes to count for the file, and adds to `progress` as it goes through it.
  using Step = std::function<absl::StatusOr<Bytes>(const Fd& file, std::atomic<int64_t>& progress)>;

  struct File {
    std::string path;
    Bytes size;
    std::optional<Bytes> counted;  // What the step gave, if it succeeded.
  };

  explicit FileBatch(int open_flags = 0) : open_flags_(open_flags) {}

  // Follows no link below `path`, and enters no other filesystem.
  absl::Status Add(std::string path) {
    std::error_code error;
    const std::string real = std::filesystem::canonical(path, error);
    if (error) return Error("cannot use {}: {}", path, error.message());
    if (!FindMount(real).ok()) return Error("{} is not on a Truce mount", path);
    const std::array<char*, 2> roots = {path.data(), nullptr};
    const std::unique_ptr<FTS, int (*)(FTS*)> walk(
        fts_open(roots.data(), FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_XDEV, nullptr),
        fts_close);
    if (!walk) return ErrnoError("cannot list {}", path);
    while (const FTSENT* entry = fts_read(walk.get())) {
      const struct stat& info = *entry->fts_statp;
      if (entry->fts_errno != 0) {
        Fail(entry->fts_path, ErrnoText(entry->fts_errno));
      } else if (entry->fts_info == FTS_F && seen_.emplace(info.st_dev, info.st_ino).second) {
        files_.push_back({entry->fts_path, Bytes(info.st_size)});
        size_ += Bytes(info.st_size);
      }
    }
    return absl::OkStatus();
  }

  // A file that fails is reported, and the others go on.
  void Run(const std::string& label, const Step& step) {
    std::vector<std::future<void>> workers(kFilesAtOnce);
    for (auto& worker : workers) worker = std::async(std::launch::async, [&] { Work(step); });
    std::optional<ProgressBar> bar;
    if (isatty(STDERR_FILENO) != 0) bar.emplace();
    for (const std::future<void>& worker : workers) {
      do {
        const double share =
            static_cast<double>(progress_) / static_cast<double>(size_.count() + 1);
        if (bar)
          bar->Show(share, fmt::format("{} {} of {} files", label, done_.load(), files_.size()));
      } while (worker.wait_for(kBetweenRedraws) == std::future_status::timeout);
    }
  }

  std::string Summary() const {
    return fmt::format("{} file{}, {}", done_.load(), done_ == 1 ? "" : "s", FormatSize(counted()));
  }
  const std::vector<File>& files() const { return files_; }
  Bytes counted() const { return Bytes(counted_); }
  int exit_code() const { return failed_ ? EXIT_FAILURE : EXIT_SUCCESS; }

 private:
  void Work(const Step& step) {
    for (size_t i = next_++; i < files_.size(); i = next_++) {
      const Fd file(open(files_[i].path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC | open_flags_));
      const absl::StatusOr<Bytes> bytes =
          file.valid() ? step(file, progress_) : Error("{}", ErrnoText(errno));
      if (bytes.ok()) {
        files_[i].counted = *bytes;
        counted_ += bytes->count();
        ++done_;
      } else {
        Fail(files_[i].path, MessageOf(bytes.status()));
      }
    }
  }

  void Fail(std::string_view path, std::string_view cause) {
    Complain(fmt::format("{}: {}", path, cause));
    failed_ = true;
  }

  const int open_flags_;
  std::vector<File> files_;
  std::set<std::pair<dev_t, ino_t>> seen_;
  Bytes size_;
  std::atomic<size_t> next_ = 0;
  std::atomic<size_t> done_ = 0;
  std::atomic<int64_t> progress_ = 0;
  std::atomic<int64_t> counted_ = 0;
  std::atomic<bool> failed_ = false;
};

absl::StatusOr<Bytes> WarmFile(const Fd& file, std::atomic<int64_t>& progress) {
  if (ioctl(file.get(), kKeepIoctl) != 0) return ErrnoError("cannot ask the cache to keep it");
  thread_local std::vector<char> buffer(KiB(256).count());
  Bytes size;
  while (const ssize_t got = read(file.get(), buffer.data(), buffer.size())) {
    if (got < 0) return ErrnoError("cannot read it");
    size += Bytes(got);
    progress += got;
  }
  return size;
}

absl::StatusOr<Bytes> EvictFile(const Fd& file, std::atomic<int64_t>& progress) {
  int64_t freed = 0;
  if (ioctl(file.get(), kEvictIoctl, &freed) != 0) return ErrnoError("cannot evict it");
  if (struct stat info = {}; fstat(file.get(), &info) == 0) progress += info.st_size;
  return Bytes(freed);
}

// How much of some files is cached.
struct CachedShare {
  void Add(const FileBatch::File& file) {
    ++files;
    size += file.size;
    // The cache counts whole pages.
    cached += std::min(*file.counted, file.size);
  }

  std::string path;
  int64_t files = 0;
  Bytes size;
  Bytes cached;
};

absl::StatusOr<Bytes> CachedBytesOf(const Fd& file, std::atomic<int64_t>& progress) {
  int64_t cached = 0;
  if (ioctl(file.get(), kResidencyIoctl, &cached) != 0) return ErrnoError("cannot ask the cache");
  if (struct stat info = {}; fstat(file.get(), &info) == 0) progress += info.st_size;
  return Bytes(cached);
}

std::string SharesAsTable(const std::vector<CachedShare>& shares) {
  Table table("rrrrl");
  table.Add({"cached", "size", "share", "files", "path"});
  for (const CachedShare& share : shares) {
    const int64_t size = share.size.count();
    table.Add({FormatSize(share.cached), FormatSize(share.size),
               size == 0 ? "-" : fmt::format("{}%", share.cached.count() * 100 / size),
               std::to_string(share.files), Printable(share.path)});
  }
  return table.Render();
}

std::string SharesAsJson(const std::vector<CachedShare>& shares) {
  nlohmann::ordered_json rows = nlohmann::ordered_json::array();
  for (const CachedShare& share : shares) {
    rows.push_back({{"path", share.path},
                    {"files", share.files},
                    {"size_bytes", share.size.count()},
                    {"cached_bytes", share.cached.count()}});
  }
  const nlohmann::ordered_json all = {{"paths", rows}};
  return all.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace) + "\n";
}

// Warns if the cache holds less than `size`. Silent if the daemon's status cannot be fetched, as
// for a user without access.
void WarnUnlessHeld(const std::string& path, Bytes size) {
  const absl::StatusOr<ControlClient> client = ControlClient::For(path);
  const absl::StatusOr<DaemonStatus> status = client.ok() ? FetchStatus(*client) : client.status();
  if (!status.ok() || status->file.resident_bytes >= size) return;
  Complain(fmt::format("warning: the cache has room for only {} of that",
                       FormatSize(status->file.resident_bytes)));
}

}  // namespace

void AddCachedCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("cached", "Show how much of files and trees is cached");
  line.Example("truce cached /home/ann/project");
  const auto& paths = line.OneOrMore("PATH", "Files or directories on a mount");
  const bool& each = line.Flag("--files", "Show each file, not each PATH");
  const bool& json = line.Flag("--json", "Print JSON");
  line.ActionWithExitCode([&]() -> absl::StatusOr<int> {
    std::vector<CachedShare> shares;
    int exit_code = EXIT_SUCCESS;
    for (const std::string& path : paths) {
      // Use O_DIRECT, because an ordinary open may load a small file into the cache.
      FileBatch batch(O_DIRECT);
      TRUCE_RETURN_IF_ERROR(batch.Add(path));
      batch.Run("examined", CachedBytesOf);
      exit_code |= batch.exit_code();
      if (!each) shares.push_back({.path = path});
      for (const FileBatch::File& file : batch.files()) {
        if (!file.counted) continue;
        if (each) shares.push_back({.path = file.path});
        shares.back().Add(file);
      }
    }
    fmt::print("{}", json ? SharesAsJson(shares) : SharesAsTable(shares));
    return exit_code;
  });
}

void AddWarmCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("warm", "Load files into the cache");
  line.Example("truce warm /mnt/data/project");
  const auto& paths = line.OneOrMore("PATH", "Files or directories on a mount");
  line.ActionWithExitCode([&]() -> absl::StatusOr<int> {
    FileBatch batch;
    for (const std::string& path : paths) TRUCE_RETURN_IF_ERROR(batch.Add(path));
    batch.Run("warmed", WarmFile);
    fmt::print("Warmed {}\n", batch.Summary());
    std::fflush(stdout);
    WarnUnlessHeld(paths.front(), batch.counted());
    return batch.exit_code();
  });
}

void AddEvictCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("evict", "Write files back, and drop them from the cache");
  line.Example("truce evict /mnt/data/backups");
  const auto& paths = line.OneOrMore("PATH", "Files or directories on a mount");
  line.ActionWithExitCode([&]() -> absl::StatusOr<int> {
    FileBatch batch;
    for (const std::string& path : paths) TRUCE_RETURN_IF_ERROR(batch.Add(path));
    batch.Run("evicted", EvictFile);
    fmt::print("Evicted {} freed\n", batch.Summary());
    return batch.exit_code();
  });
}

}  // namespace truce
