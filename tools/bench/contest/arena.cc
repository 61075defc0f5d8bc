#include "tools/bench/contest/arena.h"

#include <algorithm>

#include "base/unit_text.h"
#include "tools/bench/harness/kernel_view.h"

namespace truce {
namespace {

// Version 1 of cgroups does not count these, so they are the machine's.
Paging LinuxPaging() {
  const std::string counters = ReadWholeFile("/proc/vmstat").value_or("");
  return {CounterIn(counters, "pswpin"), CounterIn(counters, "pswpout"),
          KiB(CounterIn(counters, "pgpgin")), KiB(CounterIn(counters, "pgpgout"))};
}

// A mount with no flags serves a directory in place, as a user would have it.
std::filesystem::path FilesOf(const Entrant& entrant, const Testbed& testbed) {
  const bool in_place = !entrant.has_fixed_budget() && testbed.store() == "directory";
  return entrant.is_linux() || in_place ? testbed.native_path() : testbed.mountpoint();
}

}  // namespace

Arena::Arena(const Testbed& testbed, Setup setup)
    : testbed_(&testbed),
      setup_(std::move(setup)),
      directory_(FilesOf(setup_.entrant, testbed)),
      linux_at_start_(LinuxPaging()) {}

Arena::Arena(const Testbed& testbed, std::filesystem::path directory,
             std::optional<ControlClient> daemon)
    : testbed_(&testbed),
      setup_{.entrant = {daemon ? Entrant::Kind::kTruce : Entrant::Kind::kLinux}},
      directory_(std::move(directory)),
      daemon_(std::move(daemon)),
      linux_at_start_(LinuxPaging()) {}

absl::StatusOr<ChildMount> Arena::StartDaemon() const {
  const SpawnOptions spawn = setup_.cgroups ? cgroups().daemon.Inside() : SpawnOptions();
  if (entrant().has_fixed_budget()) return testbed_->Mount(setup_.budget, entrant().penalty, spawn);
  if (!setup_.user) {
    return ChildMount::Start(testbed_->program("truce"), testbed_->store_argument(), directory_, {},
                             spawn);
  }
  TRUCE_RETURN_IF_ERROR(setup_.user->Give(testbed_->store_path()));
  TRUCE_ASSIGN_OR_RETURN(const std::string truce, testbed_->PublicCopyOf("truce"));
  return ChildMount::Start(truce, testbed_->store_argument(), directory_, {},
                           setup_.user->Running(spawn));
}

absl::Status Arena::Mount() {
  if (entrant().is_linux()) return absl::OkStatus();
  TRUCE_ASSIGN_OR_RETURN(own_mount_, StartDaemon());
  daemon_ = own_mount_->client();
  if (!entrant().fixed_cache) return absl::OkStatus();
  return daemon_->Set({fmt::format("fixed-cache={}", entrant().fixed_cache->count())});
}

absl::Status Arena::Unmount() {
  if (!own_mount_) return absl::OkStatus();
  daemon_.reset();
  return std::exchange(own_mount_, std::nullopt)->Stop();
}

absl::Status Arena::CapJob(Bytes cap) const {
  using enum Entrant::Kind;
  if (entrant().kind == kCapped) return cgroups().job.SetLimit(cap);
  if (entrant().kind == kHigh) return cgroups().job.SetHigh(cap);
  if (entrant().kind == kLow) return cgroups().programs.SetLow(setup_.memory - cap);
  return absl::OkStatus();
}

absl::Status Arena::Adopt(const std::vector<pid_t>& processes) const {
  if (entrant().kind != Entrant::Kind::kAdopted) return absl::OkStatus();
  Argv command = {"adopt", "--mount", directory_, "--penalty", FormatDuration(entrant().penalty)};
  for (const pid_t process : processes) command.push_back(std::to_string(process));
  return testbed_->RunTruce(command);
}

Argv Arena::AsProgram(const Argv& command) const {
  if (entrant().kind != Entrant::Kind::kTruce) return command;
  // On a mount that the user made, let `truce run` choose the back end, as it does by default.
  return testbed_->Managed(command, daemon_->mount().mountpoint, own_mount_ ? "user" : "auto");
}

SpawnOptions Arena::ForProgram() const {
  return setup_.cgroups ? cgroups().programs.Inside() : SpawnOptions();
}

SpawnOptions Arena::ForJob() const {
  SpawnOptions options = setup_.cgroups ? cgroups().job.Inside() : SpawnOptions();
  options.directory = directory_;
  return setup_.user ? setup_.user->Running(options) : options;
}

absl::StatusOr<InteractiveProgram> Arena::StartInteractive(Bytes heap) const {
  return InteractiveProgram::Start(AsProgram({testbed_->interactive_program()}), heap,
                                   ForProgram());
}

absl::StatusOr<MemorySplit> Arena::Split() const {
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> pools, Counters());
  if (pools) {
    const Bytes programs =
        entrant().has_fixed_budget() ? pools->programs : cgroups().programs.Inspect().anonymous;
    return MemorySplit{programs, pools->cache, pools->overhead};
  }
  if (setup_.cgroups) {
    const auto [anonymous, files] = cgroups().all.Inspect();
    const Bytes other = std::max(cgroups().all.Usage() - anonymous - files, Bytes(0));
    return MemorySplit{anonymous, files, other};
  }
  const std::string counters = ReadWholeFile("/proc/vmstat").value_or("");
  const auto size = [&](const char* name) { return ToBytes(Frames(CounterIn(counters, name))); };
  return MemorySplit{size("nr_anon_pages"), size("nr_file_pages"),
                     size("nr_slab_reclaimable") + size("nr_slab_unreclaimable")};
}

absl::StatusOr<Paging> Arena::PagingSoFar() const {
  const Paging now = LinuxPaging();
  Paging paging = {.disk_read = now.disk_read - linux_at_start_.disk_read,
                   .disk_written = now.disk_written - linux_at_start_.disk_written};
  TRUCE_ASSIGN_OR_RETURN(const std::optional<PoolCounters> pools, Counters());
  // The kernel's swap counters do not include pages that the user-level pager moves.
  if (pools && entrant().has_fixed_budget()) {
    paging.ins = pools->page_ins;
    paging.outs = pools->page_outs;
  }
  // In a cgroup, Linux pages whatever Truce lets grow past the limit.
  if (!pools || setup_.cgroups) {
    paging.ins += now.ins - linux_at_start_.ins;
    paging.outs += now.outs - linux_at_start_.outs;
  }
  return paging;
}

absl::StatusOr<std::optional<PoolCounters>> Arena::Counters() const {
  if (!daemon_) return std::optional<PoolCounters>();
  TRUCE_ASSIGN_OR_RETURN(const PoolCounters counters, PoolCounters::Of(*daemon_));
  return std::optional(counters);
}

}  // namespace truce
