#include "tools/bench/harness/kernel_view.h"

#include <fmt/format.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstdlib>
#include <ctime>
#include <sstream>

#include "base/fd.h"

namespace truce {

int64_t CounterIn(const std::string& text, const std::string& name) {
  const size_t line = ("\n" + text).find("\n" + name + " ");
  return line == std::string::npos ? 0 : std::atoll(&text[line + name.size()]);
}

int64_t MajorFaults(pid_t process) {
  constexpr int kFieldsAfterTheName = 10;
  const std::string stat = ReadWholeFile(fmt::format("/proc/{}/stat", process)).value_or("");
  std::istringstream fields(stat.substr(stat.rfind(')') + 1));
  std::string field;
  for (int i = 0; i < kFieldsAfterTheName; ++i) fields >> field;
  return std::atoll(field.c_str());
}

Duration ProcessorTime(pid_t process) {
  clockid_t clock = 0;
  timespec time = {};
  if (clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &time) != 0) return {};
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

std::vector<std::filesystem::path> ListChanging(const std::filesystem::path& directory) {
  std::vector<std::filesystem::path> paths;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(directory, error), end; !error && entry != end;
       entry.increment(error)) {
    paths.push_back(entry->path());
  }
  return paths;
}

Bytes CachedInKernel(const std::filesystem::path& path) {
  struct stat info = {};
  if (stat(path.c_str(), &info) != 0) return Bytes(0);
  Bytes total;
  if (S_ISDIR(info.st_mode)) {
    for (const std::filesystem::path& child : ListChanging(path)) total += CachedInKernel(child);
    return total;
  }
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  void* mapping = mmap(nullptr, info.st_size, PROT_NONE, MAP_PRIVATE, file.get(), 0);
  if (mapping == MAP_FAILED) return total;
  std::vector<unsigned char> pages(ToFrames(Bytes(info.st_size)).count());
  if (mincore(mapping, info.st_size, pages.data()) == 0) {
    total = ToBytes(Frames(std::ranges::count_if(pages, [](auto page) { return page & 1; })));
  }
  munmap(mapping, info.st_size);
  return total;
}

}  // namespace truce
