#include "tools/bench/contest/contest.h"

#include <absl/strings/str_join.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <set>

#include "base/unit_text.h"
#include "daemon/budget.h"
#include "tools/bench/harness/linux_swap.h"

namespace truce {
namespace {

// What a cgroup counts and a budget does not: the job's own heap, and the kernel's page tables.
constexpr Bytes kBesideTheBudget = MiB(24);
constexpr Bytes kSmallestCap = MiB(24);
constexpr Bytes kSmallestLimit = MiB(64);

// Takes the files of a tree out of the kernel's cache.
absl::Status Uncache(const std::filesystem::path& tree) {
  constexpr unsigned kWriteAll =
      SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
  std::error_code error;
  for (std::filesystem::recursive_directory_iterator entry(tree, error), end;
       !error && entry != end; entry.increment(error)) {
    if (entry->is_symlink(error) || !entry->is_regular_file(error)) continue;
    const Fd file(open(entry->path().c_str(), O_RDONLY | O_CLOEXEC));
    if (sync_file_range(file.get(), 0, 0, kWriteAll) != 0) {
      return ErrnoError("cannot write {}", entry->path().string());
    }
    posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  }
  return error ? Error("cannot list {}: {}", tree.string(), error.message()) : absl::OkStatus();
}

std::string FixedCacheSetting(const Entrant& entrant) {
  return "fixed-cache=" +
         (entrant.fixed_cache ? std::to_string(entrant.fixed_cache->count()) : "off");
}

}  // namespace

Bytes CapBeside(Bytes programs, Bytes memory) {
  return std::max(memory - programs - memory / 32, kSmallestCap);
}

absl::StatusOr<Contest> Contest::Open(const Testbed& testbed, const ContestOptions& options,
                                      std::vector<Entrant> own, Bytes files) {
  Contest contest(testbed, options);
  contest.entrants_ = std::move(own);
  if (options.cap && !options.with_linux) return Error("--cap goes with --with-linux");
  if (options.with_linux) {
    using enum Entrant::Kind;
    for (const auto kind : {kLinux, kSwappiness, kCapped, kHigh, kLow}) {
      contest.entrants_.push_back({kind});
    }
  }
  TRUCE_RETURN_IF_ERROR(contest.KeepOnlyTheChosen());
  TRUCE_RETURN_IF_ERROR(contest.CheckSizes());
  const Bytes linux_needs = options.with_linux ? files + options.memory * 2 : Bytes(0);
  TRUCE_RETURN_IF_ERROR(testbed.Reserve(files + options.heap + linux_needs));
  if (options.with_linux) TRUCE_RETURN_IF_ERROR(contest.PrepareLinux());
  return contest;
}

absl::Status Contest::KeepOnlyTheChosen() {
  std::set<std::string> keys;
  for (const Entrant& entrant : entrants_) keys.insert(entrant.key());
  for (const std::string& key : options_.only) {
    if (keys.contains(key)) continue;
    return Error("{:?} is not a contender; {}there are: {}", key,
                 options_.with_linux ? "" : "without --with-linux ", absl::StrJoin(keys, ", "));
  }
  std::erase_if(entrants_, [&](const Entrant& entrant) {
    return !options_.only.empty() && std::ranges::count(options_.only, entrant.key()) == 0;
  });
  return absl::OkStatus();
}

absl::Status Contest::CheckSizes() const {
  if (options_.with_linux && options_.memory < kSmallestLimit) {
    return Error("{} is too small for --with-linux; give at least {}", FormatSize(options_.memory),
                 FormatSize(kSmallestLimit));
  }
  for (const Entrant& entrant : entrants_) {
    const std::array words = {fmt::format("memory={}", budget().count()),
                              FixedCacheSetting(entrant)};
    TRUCE_ASSIGN_OR_RETURN(const Settings settings, Settings::Parse(words));
    TRUCE_RETURN_IF_ERROR(Amend({}, settings, budget()).status());
  }
  return absl::OkStatus();
}

absl::Status Contest::PrepareLinux() {
  if (!options_.cap) options_.cap = CapBeside(options_.heap, options_.memory);
  if (*options_.cap < kSmallestCap) {
    return Error("a cap of {} is too small for a job; give at least {}", FormatSize(*options_.cap),
                 FormatSize(kSmallestCap));
  }
  const Bytes swap_size = options_.memory * 2 + options_.heap;
  if (geteuid() == 0) {
    fmt::print(stderr,
               "Setting up a swap file of {} in {}, and memory cgroups below this process's own. "
               "Both are removed at the end.\n",
               FormatSize(swap_size), Printable(testbed_->scratch().path().string()));
  }
  TRUCE_ASSIGN_OR_RETURN(cgroup_, SetUpLinuxSwap(testbed_->scratch(), swap_size));
  const int version = cgroup_->version();
  if (version == 2 && Find(Entrant::Kind::kSwappiness)) {
    notes_.emplace_back("Skipped swappiness 1: a cgroup of version 2 has no setting of its own.");
  }
  std::erase_if(entrants_, [&](const Entrant& one) { return !one.RunsInCgroupVersion(version); });
  if (entrants_.empty()) return Error("none of these contenders can run in cgroup v{}", version);
  return absl::OkStatus();
}

std::optional<size_t> Contest::Find(Entrant::Kind kind) const {
  const auto found = std::ranges::find(entrants_, kind, &Entrant::kind);
  if (found == entrants_.end()) return std::nullopt;
  return found - entrants_.begin();
}

Bytes Contest::budget() const {
  return options_.memory - (options_.with_linux ? kBesideTheBudget : Bytes(0));
}

Report Contest::NewReport(const std::string& benchmark) const {
  const bool fixed_budget = std::ranges::any_of(entrants_, &Entrant::has_fixed_budget);
  Report report = {
      .benchmark = benchmark,
      .settings = {{"memory_bytes", cgroup_ ? "Memory" : "Budget", options_.memory},
                   {"budget_bytes", cgroup_ && fixed_budget ? "Truce's budget" : "", budget()},
                   {"heap_bytes", "heap", options_.heap},
                   {"store", "store", testbed_->store()},
                   {"rounds", "rounds", int64_t{options_.rounds}}},
      .notes = notes_};
  if (Find(Entrant::Kind::kCapped)) report.settings.push_back({"cap_bytes", "cap", *options_.cap});
  if (cgroup_)
    report.settings.push_back({"cgroup_version", "cgroup version", int64_t{cgroup_->version()}});
  return report;
}

absl::Status Contest::CreateInputs(
    const std::function<absl::Status(const std::filesystem::path&)>& make) const {
  // A directory store is the native directory, so every entrant reads the same blocks of the disk.
  const bool volume = testbed_->store_path() != testbed_->native_path();
  if (!volume || std::ranges::any_of(entrants_, &Entrant::is_linux)) {
    TRUCE_RETURN_IF_ERROR(make(testbed_->native_path()));
  }
  if (!volume || std::ranges::all_of(entrants_, &Entrant::is_linux)) return absl::OkStatus();
  TRUCE_ASSIGN_OR_RETURN(ChildMount mount, testbed_->Mount(budget(), kDefaultPenalty));
  TRUCE_RETURN_IF_ERROR(make(mount.path()));
  return mount.Stop();
}

absl::StatusOr<Arena::Cgroups> Contest::Confine(const Entrant& entrant) {
  TRUCE_ASSIGN_OR_RETURN(const ChildCgroup all, cgroup_->AddChild(std::to_string(++arenas_)));
  TRUCE_RETURN_IF_ERROR(all.SetLimit(options_.memory));
  if (entrant.kind == Entrant::Kind::kSwappiness) TRUCE_RETURN_IF_ERROR(all.SetSwappiness(1));
  TRUCE_ASSIGN_OR_RETURN(const ChildCgroup daemon, all.AddChild("daemon"));
  TRUCE_ASSIGN_OR_RETURN(const ChildCgroup programs, all.AddChild("programs"));
  TRUCE_ASSIGN_OR_RETURN(const ChildCgroup job, all.AddChild("job"));
  return Arena::Cgroups{all, daemon, programs, job};
}

absl::StatusOr<Arena> Contest::Enter(const Entrant& entrant, Mounting mounting) {
  Arena::Setup setup = {entrant, options_.memory, budget()};
  if (cgroup_ && entrant.kind != Entrant::Kind::kOutside) {
    TRUCE_ASSIGN_OR_RETURN(setup.cgroups, Confine(entrant));
  }
  if (entrant.kind == Entrant::Kind::kUnprivileged) {
    TRUCE_ASSIGN_OR_RETURN(setup.user, OrdinaryUser::Admit(testbed_->scratch()));
  }
  TRUCE_RETURN_IF_ERROR(Uncache(testbed_->native_path()));
  Arena arena(*testbed_, std::move(setup));
  if (options_.cap) TRUCE_RETURN_IF_ERROR(arena.CapJob(*options_.cap));
  if (mounting == Mounting::kFirst) TRUCE_RETURN_IF_ERROR(arena.Mount());
  return arena;
}

absl::Status Contest::TakeTurns(const std::function<void(const Entrant&)>& announce,
                                const std::function<absl::Status(size_t, Arena&)>& run,
                                Mounting mounting) {
  for (int round = 0; round < options_.rounds; ++round) {
    for (size_t turn = 0; turn < entrants_.size(); ++turn) {
      const size_t index = round % 2 == 0 ? turn : entrants_.size() - 1 - turn;
      const Entrant& entrant = entrants_[index];
      announce(entrant);
      TRUCE_ASSIGN_OR_RETURN(Arena arena, Enter(entrant, mounting));
      if (const absl::Status status = run(index, arena); !status.ok()) {
        return Error("{}: {}", entrant.name(), MessageOf(status));
      }
      TRUCE_RETURN_IF_ERROR(arena.Unmount());
    }
  }
  return absl::OkStatus();
}

}  // namespace truce
