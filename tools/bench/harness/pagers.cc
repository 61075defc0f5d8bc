#include "tools/bench/harness/pagers.h"

#include "base/fd.h"
#include "tools/bench/harness/kernel_view.h"
#include "tools/bench/interactive.h"

namespace truce {

Pagers Pagers::Find(const std::filesystem::path& swap_directory) {
  Pagers pagers;
  for (const std::filesystem::path& process : ListChanging("/proc")) {
    if (ReadWholeFile(process / "comm") != "truce-pager\n") continue;
    for (const std::filesystem::path& descriptor : ListChanging(process / "fd")) {
      std::error_code error;
      if (read_symlink(descriptor, error).parent_path() != swap_directory) continue;
      pagers.pids.insert(std::stoi(process.filename()));
      pagers.swap_files.push_back(descriptor);
    }
  }
  return pagers;
}

Bytes Pagers::MemoryOf(pid_t pager) {
  return ProcessMemory(pager, "RssAnon") + ProcessMemory(pager, "RssShmem");
}

}  // namespace truce
