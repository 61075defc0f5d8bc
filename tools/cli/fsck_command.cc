#include "tools/cli/fsck_command.h"

#include <absl/strings/escaping.h>

#include <algorithm>

#include "base/unit_text.h"
#include "fs/store/open/open_store.h"
#include "fs/store/volume/check/fsck.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

constexpr int kSound = 0;
constexpr int kDamaged = 1;
constexpr int kNotChecked = 2;

void Print(const volume::Problem& problem, bool repaired) {
  // A name may hold any bytes, and must not drive the terminal.
  if (!problem.path.empty()) fmt::print("{}: ", Printable(absl::Utf8SafeCHexEscape(problem.path)));
  if (problem.remedy.empty()) {
    fmt::print("{}\n", problem.what);
  } else {
    fmt::print("{} [{}: {}]\n", problem.what, repaired ? "repaired" : "repair", problem.remedy);
  }
}

absl::StatusOr<int> Fsck(const std::string& store, bool repair) {
  const auto [kind, path] = StoreLocation::Parse(store);
  if (kind != StoreLocation::Kind::kVolume || path.empty()) {
    return Error("cannot check {}: name a volume, as rocksdb:PATH", store);
  }
  TRUCE_ASSIGN_OR_RETURN(
      const volume::FsckReport report,
      volume::Fsck(path, repair ? volume::FsckMode::kRepair : volume::FsckMode::kCheck));
  for (const volume::Problem& problem : report.problems) Print(problem, repair);

  fmt::print("{}: {} files, {} directories, {} verified: ", store, report.files, report.directories,
             FormatSize(report.verified));
  const int64_t found = std::ssize(report.problems);
  const int64_t lasting = std::ranges::count(report.problems, "", &volume::Problem::remedy);
  if (found == 0) {
    fmt::print("clean\n");
  } else {
    fmt::print("{} {}, {} {}\n", found, found == 1 ? "problem" : "problems", found - lasting,
               repair ? "repaired" : "that --repair can mend");
  }
  if (lasting > 0)
    fmt::print("Damaged data reads as an I/O error: restore or delete those files.\n");
  return (repair ? lasting : found) == 0 ? kSound : kDamaged;
}

}  // namespace

void AddFsckCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("fsck", "Verify a volume's structure and checksums");
  line.Example("truce fsck rocksdb:/var/lib/truce/home");
  line.FailWith(kNotChecked);
  const auto& store =
      line.Required("VOLUME", "The volume, as rocksdb:PATH; it must not be mounted");
  const auto& repair = line.Flag("--repair", "Mend what can safely be mended");
  line.ActionWithExitCode([&] { return Fsck(store, repair); });
}

}  // namespace truce
