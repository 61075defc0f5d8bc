#include "daemon/plan.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <grp.h>

#include <algorithm>

#include "base/unnamed_file.h"
#include "daemon/budget.h"
#include "daemon/in_place/covered_directory.h"
#include "daemon/metrics.h"
#include "daemon/mount_options.h"
#include "daemon/preflight.h"
#include "vmarb/policy/policy.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

// Swap files and the log must not be on the daemon's own mount. A page fault or a log write would
// wait for the mount, which may itself be waiting for that fault or write: a deadlock.
absl::Status CheckOffMount(std::string_view role, const fs::path& path, const MountPlan& mount) {
  if (!IsWithin(path, mount.mountpoint)) return absl::OkStatus();
  return Error("the {} {} would lie on the mount itself; choose a place outside {}", role,
               path.string(), mount.mountpoint.string());
}

absl::Status CheckLogIsOff(const LogPlan& log, const MountPlan& mount) {
  // The log is opened before a mount in place covers it, so it is written beneath that mount.
  if (!log.file || mount.in_place()) return absl::OkStatus();
  return CheckOffMount("log file", *log.file, mount);
}

absl::Status CheckNoOverlap(std::string_view role, const fs::path& path,
                            const fs::path& mountpoint) {
  if (!IsWithin(path, mountpoint) && !IsWithin(mountpoint, path)) return absl::OkStatus();
  return Error("the {} {} and the mountpoint {} overlap; neither may lie within the other", role,
               path.string(), mountpoint.string());
}

absl::StatusOr<gid_t> FindGroup(const std::string& name) {
  if (const group* entry = getgrnam(name.c_str())) return entry->gr_gid;
  if (gid_t number = 0; absl::SimpleAtoi(name, &number)) return number;
  return Error("there is no group {:?}; make it with groupadd, or name another", name);
}

bool IsReadOnly(const std::vector<std::string>& flags) {
  bool read_only = false;
  for (const std::string& flag : flags) {
    if (flag == "ro" || flag == "rw") read_only = flag == "ro";
  }
  return read_only;
}

absl::StatusOr<bool> ParseSwitch(const std::string& text) {
  if (bool on = false; absl::SimpleAtob(text, &on)) return on;
  return Error("{:?} is neither true nor false", text);
}

// Empty if this user has none.
std::string CacheDirectory() {
  if (const char* chosen = std::getenv("TRUCE_CACHE_DIR")) return chosen;
  if (geteuid() == 0) return "/var/cache/truce";
  if (const char* base = std::getenv("XDG_CACHE_HOME")) return fmt::format("{}/truce", base);
  const char* home = std::getenv("HOME");
  return home != nullptr ? fmt::format("{}/.cache/truce", home) : "";
}

absl::StatusOr<StoreLocation> PlanStore(const MountTable& table, const std::string& text) {
  StoreLocation store = StoreLocation::Parse(text);
  if (store.path.empty()) return Error("the store's path is empty");
  store.path = table.Resolve(store.path);
  if (store.kind == StoreLocation::Kind::kDirectory && !table.IsOnTruce(store.path)) {
    TRUCE_RETURN_IF_ERROR(CheckDirectory("store", store.path));
  }
  return store;
}

absl::StatusOr<fs::path> PlanMountpoint(const MountTable& table,
                                        const std::optional<std::string>& text,
                                        const StoreLocation& store) {
  const bool is_directory = store.kind == StoreLocation::Kind::kDirectory;
  if (!text && !is_directory) return Error("the volume {} needs a mountpoint", store.path);
  if (text == "") return Error("the mountpoint's path is empty");
  const fs::path mountpoint = table.Resolve(text.value_or(store.path));
  if (is_directory && mountpoint == store.path) {
    TRUCE_RETURN_IF_ERROR(CheckMayCover(table, mountpoint));
    return mountpoint;
  }
  TRUCE_RETURN_IF_ERROR(CheckNoOverlap("store", store.path, mountpoint));
  if (!table.IsOnTruce(mountpoint)) TRUCE_RETURN_IF_ERROR(CheckDirectory("mountpoint", mountpoint));
  return mountpoint;
}

absl::Status CheckChosenSwap(const MountTable& table, const DaemonPlan& plan) {
  const fs::path& directory = plan.swap_directory;
  for (const MountPlan& mount : plan.mounts) {
    TRUCE_RETURN_IF_ERROR(CheckOffMount("swap directory", directory, mount));
  }
  TRUCE_RETURN_IF_ERROR(CheckSwapDirectory(table, directory));
  if (!OpenUnnamedFile(directory).valid()) {
    return ErrnoError("cannot make a swap file in {}", directory.string());
  }
  return absl::OkStatus();
}

absl::Status CheckStoresDiffer(const MountPlan& first, const MountPlan& second) {
  if (first.store.path != second.store.path) return absl::OkStatus();
  if (first.may_share_store() && second.may_share_store()) return absl::OkStatus();
  return Error("the store {} is mounted twice; that needs shared = true on each", first.source());
}

absl::Status PlanMounts(const MountTable& table, const DaemonConfig& config, DaemonPlan& plan) {
  for (const Settings& settings : config.mounts) {
    const Bytes share = ToBytes(plan.budget.budget) / std::ssize(config.mounts);
    TRUCE_ASSIGN_OR_RETURN(MountPlan mount, PlanMount(table, settings, share));
    for (const MountPlan& other : plan.mounts) {
      TRUCE_RETURN_IF_ERROR(settings.WithOrigin("mountpoint", CheckApart(mount, other)));
      TRUCE_RETURN_IF_ERROR(settings.WithOrigin("store", CheckStoresDiffer(mount, other)));
    }
    TRUCE_RETURN_IF_ERROR(config.settings.WithOrigin("log-file", CheckLogIsOff(plan.log, mount)));
    plan.mounts.push_back(std::move(mount));
  }
  return absl::OkStatus();
}

}  // namespace

std::string MountPlan::source() const { return store.ToString(); }

bool MountPlan::SameAs(const MountPlan& other) const {
  const auto choices = [](const MountPlan& plan) {
    return std::tuple(plan.source(), plan.mountpoint, plan.flags, plan.store_options.shared,
                      plan.store_options.compression);
  };
  return choices(*this) == choices(other);
}

absl::StatusOr<MountPlan> PlanMount(const MountTable& table, const Settings& settings,
                                    Bytes share) {
  const auto text = [&](const char* key) { return settings.Get(key).value_or(""); };
  MountPlan plan = {.flags = absl::StrSplit(text("options"), ',', absl::SkipEmpty()),
                    .settings = settings};
  plan.store_options = {.read_only = IsReadOnly(plan.flags),
                        .memory = StoreMemoryFor(share),
                        .cache_directory = CacheDirectory()};
  if (const auto shared = settings.Get("shared")) {
    TRUCE_ASSIGN_OR_RETURN(plan.store_options.shared,
                           settings.WithOrigin("shared", ParseSwitch(*shared)));
  }
  if (const auto compression = settings.Get("compression")) {
    TRUCE_ASSIGN_OR_RETURN(plan.store_options.compression,
                           settings.WithOrigin("compression", ParseCompression(*compression)));
  }
  TRUCE_ASSIGN_OR_RETURN(plan.store, settings.WithOrigin("store", PlanStore(table, text("store"))));
  TRUCE_ASSIGN_OR_RETURN(
      plan.mountpoint,
      settings.WithOrigin(settings.Get("mountpoint") ? "mountpoint" : "store",
                          PlanMountpoint(table, settings.Get("mountpoint"), plan.store)));
  TRUCE_RETURN_IF_ERROR(settings.WithOrigin("options", CheckMountOptions(plan.flags)));
  if (!table.IsOnTruce(plan.store.path)) {
    TRUCE_RETURN_IF_ERROR(
        settings.WithOrigin("store", CheckStore(plan.source(), plan.store_options)));
  }
  return plan;
}

absl::Status CheckMayJoin(const Settings& settings) {
  for (const std::string& name : settings.Keys()) {
    if (const SettingKey* key = FindKey(name); key == nullptr || key->scope != Scope::kMount) {
      return Error("a mount that joins has no {} of its own, for it shares the daemon's", name);
    }
  }
  return absl::OkStatus();
}

absl::Status CheckApart(const MountPlan& first, const MountPlan& second) {
  TRUCE_RETURN_IF_ERROR(CheckNoOverlap("mountpoint", first.mountpoint, second.mountpoint));
  TRUCE_RETURN_IF_ERROR(CheckNoOverlap("store", first.store.path, second.mountpoint));
  return CheckNoOverlap("store", second.store.path, first.mountpoint);
}

absl::Status CheckOwnFilesAreOff(const DaemonPlan& daemon, const MountPlan& mount) {
  TRUCE_RETURN_IF_ERROR(CheckOffMount("swap directory", daemon.swap_directory, mount));
  return CheckLogIsOff(daemon.log, mount);
}

absl::StatusOr<DaemonPlan> MakePlan(const DaemonConfig& config) {
  const Settings& settings = config.settings;
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  DaemonPlan plan = {.adoption_rules = config.adoption_rules};
  const Bytes usable = UsableMemory();
  TRUCE_ASSIGN_OR_RETURN(plan.budget, Amend(DefaultBudget(usable), settings, usable));
  plan.file_policy = settings.Get("file-policy").value_or(std::string(kDefaultPolicy));
  if (const std::string why = WhyNotLivePolicy(plan.file_policy); !why.empty()) {
    return settings.WithOrigin("file-policy", Error("{}", why));
  }
  if (const auto group = settings.Get("group")) {
    TRUCE_ASSIGN_OR_RETURN(plan.group, settings.WithOrigin("group", FindGroup(*group)));
  }
  if (const auto address = settings.Get("metrics"); address && address != "off") {
    TRUCE_ASSIGN_OR_RETURN(plan.metrics_address,
                           settings.WithOrigin("metrics", ParseMetricsAddress(*address)));
  }
  if (const auto level = settings.Get("log-level")) {
    TRUCE_ASSIGN_OR_RETURN(plan.log.level, settings.WithOrigin("log-level", ParseLogLevel(*level)));
  }
  if (const auto file = settings.Get("log-file")) plan.log.file = table.Resolve(*file);
  TRUCE_RETURN_IF_ERROR(PlanMounts(table, config, plan));
  if (plan.log.file && !table.IsOnTruce(*plan.log.file)) {
    TRUCE_RETURN_IF_ERROR(settings.WithOrigin("log-file", CheckLogFile(*plan.log.file)));
  }

  plan.swap_directory = table.Resolve(settings.Get("swap-dir").value_or(kDefaultSwapDirectory));
  // Check only a directory that the user chose. File I/O needs no swap, so an unusable default is
  // reported later, by `truce run`.
  if (settings.Get("swap-dir")) {
    TRUCE_RETURN_IF_ERROR(settings.WithOrigin("swap-dir", CheckChosenSwap(table, plan)));
  }
  return plan;
}

absl::StatusOr<DaemonPlan> LoadPlan(const ConfigSource& source) {
  TRUCE_ASSIGN_OR_RETURN(const DaemonConfig config, LoadConfig(source));
  if (config.mounts.empty()) {
    return Error("{} names no mount; add a [[mount]] with a store",
                 source.file.value_or("the command").string());
  }
  return MakePlan(config);
}

}  // namespace truce
