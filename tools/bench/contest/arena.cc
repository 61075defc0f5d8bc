#include "tools/bench/contest/arena.h"

#include <algorithm>

#include "tools/bench/harness/kernel_view.h"

namespace truce {
namespace {

// Version 1 of cgroups does not count these, so they are the machine's.
Paging LinuxPaging() {
  const std::string counters = ReadWholeFile("/proc/vmstat").value_or("");
  return {CounterIn(counters, "pswpin"), CounterIn(counters, "pswpout")};
}

}  // namespace

Arena::Arena(const Testbed& testbed, std::filesystem::path directory,
             std::optional<ControlClient> budget, std::optional<Cgroups> cgroups)
    : testbed_(&testbed),
      directory_(std::move(directory)),
      budget_(std::move(budget)),
      cgroups_(std::move(cgroups)),
      linux_at_start_(LinuxPaging()),
      managed_(budget_.has_value()) {}

Arena::Arena(const Testbed& testbed, ChildMount mount, bool managed, std::optional<Cgroups> cgroups)
    : Arena(testbed, mount.path(), mount.client(), std::move(cgroups)) {
  managed_ = managed;
  own_mount_ = std::move(mount);
}

Argv Arena::AsProgram(const Argv& command) const {
  return managed_ ? testbed_->Managed(command, budget_->mount().mountpoint) : command;
}

SpawnOptions Arena::ForProgram() const {
  return cgroups_ ? cgroups_->programs.Inside() : SpawnOptions();
}

SpawnOptions Arena::ForJob() const {
  SpawnOptions options = cgroups_ ? cgroups_->job.Inside() : SpawnOptions();
  options.directory = directory_;
  return options;
}

absl::StatusOr<InteractiveProgram> Arena::StartInteractive(Bytes heap) const {
  return InteractiveProgram::Start(AsProgram({testbed_->interactive_program()}), heap,
                                   ForProgram());
}

absl::StatusOr<MemorySplit> Arena::Split() const {
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> pools, Counters());
  if (pools) return MemorySplit{pools->programs, pools->cache, pools->overhead};
  if (cgroups_) {
    const auto [anonymous, files] = cgroups_->all.Inspect();
    const Bytes other = std::max(cgroups_->all.Usage() - anonymous - files, Bytes(0));
    return MemorySplit{anonymous, files, other};
  }
  const std::string counters = ReadWholeFile("/proc/vmstat").value_or("");
  const auto size = [&](const char* name) { return ToBytes(Frames(CounterIn(counters, name))); };
  return MemorySplit{size("nr_anon_pages"), size("nr_file_pages"),
                     size("nr_slab_reclaimable") + size("nr_slab_unreclaimable")};
}

absl::StatusOr<Paging> Arena::PagingSoFar() const {
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> pools, Counters());
  Paging paging;
  if (pools) paging = {pools->page_ins, pools->page_outs};
  // In a cgroup, Linux pages whatever Truce lets grow past the limit.
  if (!pools || cgroups_) {
    const Paging now = LinuxPaging();
    paging.ins += now.ins - linux_at_start_.ins;
    paging.outs += now.outs - linux_at_start_.outs;
  }
  return paging;
}

absl::StatusOr<std::optional<PoolCounters>> Arena::Counters() const {
  if (!budget_) return std::optional<PoolCounters>();
  TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(*budget_));
  return std::optional(counters);
}

absl::Status Arena::Leave() { return own_mount_ ? own_mount_->Stop() : absl::OkStatus(); }

}  // namespace truce
