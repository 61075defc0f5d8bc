#include "tests/store/store_driver.h"

#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <stdexcept>

#include "base/fd.h"
#include "fs/store/arguments.h"
#include "fs/store/buffers.h"
#include "fs/store/volume/check/fsck.h"

namespace truce {

void PrintTo(Errno error, std::ostream* out) { *out << ErrnoText(error.code()); }

namespace test {
namespace {

// The store may delete files meanwhile.
template <typename Measure>
Bytes SumOverFiles(const std::filesystem::path& directory, Measure measure) {
  int64_t sum = 0;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(directory)) {
    const Fd file(open(entry.path().c_str(), O_RDONLY | O_NOFOLLOW | O_CLOEXEC));
    struct stat status {};
    if (fstat(file.get(), &status) == 0 && S_ISREG(status.st_mode)) {
      sum += measure(file.get(), status);
    }
  }
  return Bytes(sum);
}

// The filesystem on the loop device, or nothing if that type needs none.
std::string DiskTypeOf(const std::string& type) {
  if (type == "tmpfs" || type == "ramfs") return "";
  return type == "overlay" ? "ext4" : type;
}

void MustRun(const std::string& script) {
  if (const auto ran = IsOk(Shell(script)); !ran) throw std::runtime_error(ran.message());
}

}  // namespace

void Must(Errno error) {
  if (!error.ok()) throw std::runtime_error("the store answered: " + ErrnoText(error.code()));
}

NewNode Mine(mode_t mode) { return {.mode = mode, .uid = geteuid(), .gid = getegid()}; }

StoreDriver::StoreDriver(const std::string& location, const StoreOptions& options) {
  auto store = OpenStore(location, options);
  if (!store.ok()) throw std::runtime_error(std::string(MessageOf(store.status())));
  store_ = *std::move(store);
}

Errno StoreDriver::Write(NodeId file, int64_t offset, std::string_view data,
                         std::optional<WriteTimes> times) const {
  const int64_t skew = offset % kStoreAlignment;
  const AlignedBuffer buffer(RoundUp(skew + std::ssize(data) + 1, kStoreAlignment));
  const iovec whole{buffer.data() + skew, data.copy(buffer.data() + skew, data.size())};
  return store_->Write(file, offset, {&whole, 1}, times);
}

Result<std::string> StoreDriver::Read(NodeId file, int64_t offset, int64_t size) const {
  const AlignedBuffer buffer(RoundUp(size + 1, kStoreAlignment));
  const iovec whole{buffer.data(), static_cast<size_t>(size)};
  TRUCE_TRY_ASSIGN(const int64_t got, store_->Read(file, offset, {&whole, 1}));
  return std::string(buffer.data(), got);
}

NodeId StoreDriver::Find(std::string_view path) const {
  NodeId node = kRootNode;
  for (const std::filesystem::path& name : std::filesystem::path(path)) {
    const NodeId parent = std::exchange(node, Must(store_->Lookup(node, name.native())).node);
    store_->Forget(parent, 1);
  }
  return node;
}

NodeId StoreDriver::MakeFile(NodeId parent, std::string_view name, std::string_view content) const {
  const NodeId file = Must(store_->Create(parent, name, Mine(S_IFREG | 0644))).node;
  if (!content.empty()) Must(Write(file, 0, content));
  return file;
}

NodeId StoreDriver::MakeDirectory(NodeId parent, std::string_view name) const {
  return Must(store_->Create(parent, name, Mine(S_IFDIR | 0755))).node;
}

std::vector<std::string> StoreDriver::Names(NodeId directory) const {
  std::vector<std::string> names;
  Must(store_->List(directory, 0, Listing::kNames, [&](const ListedName& listed) {
    if (!IsDotOrDotDot(listed.name)) names.emplace_back(listed.name);
    return true;
  }));
  std::ranges::sort(names);
  return names;
}

Bytes CachedUnder(const std::filesystem::path& directory) {
  return SumOverFiles(directory, [](int file, const struct stat& status) -> int64_t {
    void* map = mmap(nullptr, status.st_size, PROT_NONE, MAP_SHARED, file, 0);
    if (map == MAP_FAILED) return 0;
    std::vector<unsigned char> pages(RoundUp(status.st_size, kFrameSize) / kFrameSize);
    mincore(map, status.st_size, pages.data());
    munmap(map, status.st_size);
    return kFrameSize * std::ranges::count_if(pages, [](auto page) { return (page & 1) != 0; });
  });
}

Bytes StoredUnder(const std::filesystem::path& directory) {
  return SumOverFiles(directory, [](int, const struct stat& s) { return s.st_blocks * 512; });
}

void ExpectSoundVolume(const std::filesystem::path& path) {
  const auto report = volume::Fsck(path, volume::FsckMode::kCheck);
  ASSERT_OK(report);
  for (const auto& problem : report->problems)
    ADD_FAILURE() << problem.path << ": " << problem.what;
}

ScratchFilesystem::ScratchFilesystem(std::string type, Bytes size, std::string_view mkfs_options)
    : type_(std::move(type)), size_(size) {
  if (const std::string disk = DiskTypeOf(type_); !disk.empty()) {
    const std::string options =
        disk == "ext4" ? fmt::format("-b 4096 -m 0 {}", mkfs_options) : std::string();
    MustRun(fmt::format("truncate -s {1} '{0}'; mkfs.{2} -q {3} '{0}'",
                        (scratch_ / "image").string(), size_.count(), disk, options));
  }
  Mount();
}

bool ScratchFilesystem::IsAvailable(const std::string& type) {
  const std::string disk = DiskTypeOf(type);
  if (!disk.empty() &&
      !(std::filesystem::exists("/dev/loop-control") && FindProgram("mkfs." + disk))) {
    return false;
  }
  return IsRoot() &&
         Shell(fmt::format("grep -qw {0} /proc/filesystems || modprobe {0}", type)).ok();
}

void ScratchFilesystem::CutPower() const {
  constexpr auto kShutdown = _IOR('X', 125, uint32_t);
  constexpr uint32_t kWithoutFlushingTheJournal = 2;
  const Fd root(open(path_.c_str(), O_RDONLY | O_CLOEXEC));
  Must(Errno::Of(ioctl(root.get(), kShutdown, &kWithoutFlushingTheJournal)));
}

void ScratchFilesystem::Remount() const {
  MustRun(fmt::format("umount '{}'", path_.string()));
  // Another test's mount namespace may hold a copy. `mount` would then return the old filesystem.
  const std::string users = fmt::format("losetup -j '{}'", (scratch_ / "image").string());
  if (DiskTypeOf(type_) == type_)
    Eventually([&] { return Shell(users).out.empty(); }, 2 * kPatience);
  Mount();
}

void ScratchFilesystem::Mount() const {
  std::string script = fmt::format("mount -t {0} -o size={1} {0} disk", type_, size_.count());
  if (type_ == "overlay") {
    script =
        "mkdir -p layers; mount -o loop image layers; mkdir -p layers/{lower,upper,work};"
        "mount -t overlay -o lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work o "
        "disk";
  } else if (!DiskTypeOf(type_).empty()) {
    script = "mount -o loop image disk";
  }
  MustRun(fmt::format("cd '{}'; {}", scratch_.path().string(), script));
}

}  // namespace test
}  // namespace truce
