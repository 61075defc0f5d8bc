#include "tools/cli/program_file.h"

#include <absl/strings/match.h>
#include <elf.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "base/fd.h"
#include "base/subprocess.h"

namespace truce {
namespace {

constexpr int kMostInterpreters = 4;
constexpr size_t kLongestLine = 256;

// Reads up to `size` bytes. Returns fewer at the end of the file, and none on an error.
std::string ReadAt(const Fd& file, uint64_t offset, size_t size) {
  std::string bytes(size, '\0');
  bytes.resize(
      std::max<ssize_t>(pread(file.get(), bytes.data(), size, static_cast<off_t>(offset)), 0));
  return bytes;
}

// Bytes past the end of the file read as zeros.
template <typename T>
T ReadStruct(const Fd& file, uint64_t offset) {
  T value{};
  ReadAt(file, offset, sizeof(T)).copy(reinterpret_cast<char*>(&value), sizeof(T));
  return value;
}

// The dynamic loader that an ELF file names. Empty if it has none.
std::string LoaderOf(const Fd& file, const Elf64_Ehdr& header) {
  for (uint64_t i = 0; i < header.e_phnum; ++i) {
    const auto segment = ReadStruct<Elf64_Phdr>(file, header.e_phoff + i * header.e_phentsize);
    if (segment.p_type != PT_INTERP) continue;
    return ReadAt(file, segment.p_offset, std::min<uint64_t>(segment.p_filesz, kLongestLine));
  }
  return {};
}

std::optional<Obstacle> ObstacleInElf(const std::string& path, const Fd& file) {
  const auto header = ReadStruct<Elf64_Ehdr>(file, 0);
  if (std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) return std::nullopt;
  const auto own = ReadStruct<Elf64_Ehdr>(Fd(open("/proc/self/exe", O_RDONLY | O_CLOEXEC)), 0);
  if (header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_machine != own.e_machine) {
    return Obstacle{path, "built for another architecture", true};
  }
  const std::string loader = LoaderOf(file, header);
  const bool is_loader = absl::StrContains(path, "/ld-linux");
  if (loader.empty() && !is_loader) return Obstacle{path, "statically linked"};
  if (absl::StrContains(loader, "musl")) return Obstacle{path, "built for another C library"};
  return std::nullopt;
}

bool GainsPrivileges(const std::string& path, const struct stat& info) {
  return ((info.st_mode & S_ISUID) != 0 && info.st_uid != getuid()) ||
         ((info.st_mode & S_ISGID) != 0 && info.st_gid != getgid()) ||
         (getuid() != 0 && getxattr(path.c_str(), "security.capability", nullptr, 0) > 0);
}

}  // namespace

std::optional<Obstacle> FindObstacle(const std::string& command) {
  std::string path = absl::StrContains(command, '/') ? command : FindProgram(command).value_or("");
  for (int depth = 0; depth <= kMostInterpreters; ++depth) {
    struct stat info = {};
    if (stat(path.c_str(), &info) != 0 || !S_ISREG(info.st_mode)) break;
    const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
    const std::string start = ReadAt(file, 0, kLongestLine);
    if (!start.starts_with("#!")) {
      if (GainsPrivileges(path, info)) return Obstacle{path, "setuid, or gains other privileges"};
      return ObstacleInElf(path, file);
    }
    const size_t name = std::min(start.find_first_not_of(" \t", 2), start.size());
    path = start.substr(name, start.find_first_of(" \t\n", name) - name);
  }
  return std::nullopt;
}

}  // namespace truce
