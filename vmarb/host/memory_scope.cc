#include "vmarb/host/memory_scope.h"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "base/fd.h"
#include "base/proc_text.h"

namespace truce {
namespace {

MemoryUse ParseMeminfo(std::string_view text) {
  const auto size = [&](std::string_view key) { return KibibytesAfter(text, key); };
  const Frames page_cache = size("Active(file):") + size("Inactive(file):");
  const Frames swappable_or_locked =
      size("Active(anon):") + size("Inactive(anon):") + size("Unevictable:");
  // No line of meminfo covers drivers, zram and huge page pools together, so count all memory that
  // is not otherwise accounted for as the kernel's.
  const Frames kernel = size("MemTotal:") - size("MemFree:") - size("KReclaimable:") - page_cache -
                        swappable_or_locked;
  return {
      // The second term finds ramfs and locked files too.
      .anonymous =
          std::max(size("AnonPages:") + size("Shmem:"), swappable_or_locked - size("SwapCached:")),
      .kernel = std::max(kernel, Frames(0)),
      .page_cache = page_cache,
      .mapped = size("Mapped:"),
  };
}

MemoryUse ParseCgroupStatistics(int version, std::string_view text) {
  const auto size = [&](std::string_view key) {
    return ToFrames(Bytes(NumberAfter(text, key).value_or(0)));
  };
  if (version == 1) {
    // Cgroup v1 does not report how much kernel memory is reclaimable, so none is counted. The
    // reserve has to cover the unreclaimable part.
    return {.anonymous = size("total_rss") + size("total_shmem"),
            .page_cache = size("total_active_file") + size("total_inactive_file"),
            .mapped = size("total_mapped_file")};
  }
  // The "kernel" key exists only in Linux 5.18 and later.
  const Frames kernel =
      std::max(size("kernel") - size("slab_reclaimable"),
               size("kernel_stack") + size("pagetables") + size("slab_unreclaimable"));
  return {.anonymous = size("anon") + size("shmem"),
          .kernel = kernel + size("sock"),
          .page_cache = size("active_file") + size("inactive_file"),
          .mapped = size("file_mapped")};
}

}  // namespace

std::vector<MemoryScope> MemoryScope::All(const std::filesystem::path& root) {
  MemoryScope machine;
  machine.statistics_file_ = root / "proc/meminfo";
  const Frames total =
      KibibytesAfter(ReadWholeFile(machine.statistics_file_).value_or(""), "MemTotal:");
  machine.limit_ =
      total > Frames(0) ? ToBytes(total) : Bytes(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  const std::string minimum = ReadWholeFile(root / "proc/sys/vm/min_free_kbytes").value_or("");
  machine.watermark_ = ToFrames(KiB(std::strtoll(minimum.c_str(), nullptr, 10))) * 3 / 2;

  std::vector<MemoryScope> scopes = {machine};
  const std::optional<MemoryCgroup> own = MemoryCgroup::Own(root);
  if (!own) return scopes;
  std::vector<MemoryCgroup> levels = own->WithAncestors();
  std::ranges::reverse(levels);
  for (const MemoryCgroup& level : levels) {
    const std::optional<Bytes> limit = level.OwnLimit();
    if (!limit || *limit >= scopes.back().limit_) continue;
    MemoryScope scope;
    scope.limit_ = *limit;
    scope.cgroup_ = level;
    scope.statistics_file_ = level.directory / "memory.stat";
    scopes.push_back(scope);
  }
  return scopes;
}

MemoryUse MemoryScope::Parse(std::string_view statistics) const {
  MemoryUse use =
      cgroup_ ? ParseCgroupStatistics(cgroup_->version, statistics) : ParseMeminfo(statistics);
  use.kernel += watermark_;
  return use;
}

}  // namespace truce
