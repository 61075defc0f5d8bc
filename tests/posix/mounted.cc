#include "tests/posix/mounted.h"

#include <sys/mman.h>

#include <stdexcept>

namespace truce::test {

Fd OpenFile(const std::string& path, int flags, mode_t mode) {
  Fd file(open(path.c_str(), flags | O_CLOEXEC, mode));
  EXPECT_WORKS(file.get()) << path;
  return file;
}

void WriteAt(const Fd& file, int64_t offset, std::string_view data) {
  EXPECT_EQ(pwrite(file.get(), data.data(), data.size(), offset), std::ssize(data))
      << ErrnoText(errno);
}

std::string ReadAt(const Fd& file, int64_t offset, int64_t length) {
  std::string data(length, '?');
  const ssize_t count = pread(file.get(), data.data(), length, offset);
  EXPECT_WORKS(count);
  data.resize(std::max<ssize_t>(count, 0));
  return data;
}

struct stat StatOf(const std::string& path) {
  struct stat found {};
  EXPECT_WORKS(lstat(path.c_str(), &found)) << path;
  return found;
}

struct stat StatOf(const Fd& file) {
  struct stat found {};
  EXPECT_WORKS(fstat(file.get(), &found));
  return found;
}

Mapping::Mapping(const Fd& file, int64_t length, int64_t offset) {
  void* start = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), offset);
  if (start == MAP_FAILED) throw std::runtime_error("cannot map a file: " + ErrnoText(errno));
  bytes_ = {static_cast<char*>(start), static_cast<size_t>(length)};
}

Mapping::~Mapping() { munmap(bytes_.data(), bytes_.size()); }

void Mounted::SetUp() {
  TRUCE_NEEDS_FUSE();
  umask(022);
  mount_.emplace(GetParam(), Options());
}

ProcessResult Mounted::Run(const std::string& script, SpawnOptions options) {
  return Shell("cd " + ShellQuote(mount().path().string()) + "\n" + script, options);
}

}  // namespace truce::test
