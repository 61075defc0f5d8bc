#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/bench/files/fio.h"
#include "tools/bench/files/parts.h"

namespace truce {
namespace {

namespace fs = std::filesystem;

constexpr std::array kScales = {1, 10};
constexpr int kFilesPerDirectory = 100;

// The tables of one part, which compares each store with itself at ten times the size.
class TenfoldTables {
 public:
  explicit TenfoldTables(const std::string& what)
      : what_(what),
        costs_{"Ten times the " + what},
        overheads_{"Bookkeeping at ten times the " + what} {}

  void Add(const std::string& operation, int scale, Duration each) {
    if (!times_.contains(operation)) operations_.push_back(operation);
    times_[operation][std::to_string(scale)].push_back(each);
  }

  void AddOverhead(const std::string& store, Bytes budget, int64_t files, Bytes overhead) {
    overheads_.rows.push_back({{"measure", "", "overhead_" + what_},
                               {"contender", "On", store},
                               {"memory_bytes", "Budget", budget},
                               {"files", "Files", files},
                               {"overhead_bytes", "Overhead", overhead},
                               {"overhead_share", "of budget", Share{(overhead / budget).value}}});
  }

  // Turns the times so far into rows.
  void EndStore(const std::string& store) {
    for (const std::string& operation : std::exchange(operations_, {})) {
      const Summary small = Summary::Of(times_[operation]["1"]);
      const Summary large = Summary::Of(times_[operation]["10"]);
      costs_.rows.push_back({{"measure", "", "tenfold_" + what_},
                             {"contender", "On", store},
                             {"operation", "Operation", operation},
                             {"operations_per_second", "Operations/s", PerSecond(small.median)},
                             {"tenfold_operations_per_second", "Tenfold", PerSecond(large.median)},
                             {"cost_ratio", "Cost", RatioOf(large.median, small.median)},
                             {"min_cost_ratio", "Min", RatioOf(large.min, small.max)},
                             {"max_cost_ratio", "Max", RatioOf(large.max, small.min)}});
    }
    times_.clear();
  }

  void AddTo(Report& report) const {
    report.sections.insert(report.sections.end(), {costs_, overheads_});
  }

 private:
  const std::string what_;
  Section costs_;
  Section overheads_;
  std::vector<std::string> operations_;
  FsTimes times_;
};

// The file is half as large again as the budget, so the cache is full, and as often missed at
// either size.
absl::Status CompareBudgets(FsContest& contest, const std::string& store, TenfoldTables& tables) {
  const FsOptions& options = contest.options;
  std::map<int, Contender> mounts;
  const auto job = [&](int scale, const std::string& pattern) {
    return FioJob{mounts.at(scale).path() / "file", options.memory * scale * 3 / 2, pattern};
  };
  for (const int scale : kScales) {
    contest.Show(0, "filling the cache of " + store);
    TRUCE_ASSIGN_OR_RETURN(Contender mount,
                           Contender::Start(contest.testbed, store, options.memory * scale));
    mounts.emplace(scale, std::move(mount));
    TRUCE_RETURN_IF_ERROR(job(scale, "write").Run().status());
  }
  for (int round = 0; round < options.rounds; ++round) {
    contest.Show(round, "two budgets on " + store);
    for (const int scale : kScales) {
      TRUCE_ASSIGN_OR_RETURN(Duration each, job(scale, "read").Run());
      tables.Add("read 1 MiB", scale, each);
      for (const std::string verb : {"read", "write"}) {
        FioJob random = job(scale, "rand" + verb);
        random.block = KiB(4);
        random.runtime = options.runtime;
        TRUCE_ASSIGN_OR_RETURN(each, random.Run());
        tables.Add(verb + " 4 KiB at random", scale, each);
      }
    }
  }
  for (auto& [scale, mount] : mounts) {
    TRUCE_ASSIGN_OR_RETURN(const Bytes overhead, mount.Overhead());
    tables.AddOverhead(store, options.memory * scale, 1, overhead);
    TRUCE_RETURN_IF_ERROR(mount.Finish());
  }
  return absl::OkStatus();
}

bool CreateSmallFile(const fs::path& path, int number) {
  if (number % kFilesPerDirectory == 0) mkdir(path.parent_path().c_str(), 0755);
  const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644));
  return write(file.get(), &number, sizeof(number)) == sizeof(number);
}

bool ReadSmallFile(const fs::path& path, int number) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  int found = -1;
  if (read(file.get(), &found, sizeof(found)) >= 0) errno = EBADMSG;
  return found == number;
}

bool DeleteSmallFile(const fs::path& path, int /*number*/) { return unlink(path.c_str()) == 0; }

// Each step starts cold, and creating includes the write-back.
absl::Status TimeFiles(FsContest& contest, const std::string& store, int scale, bool last_round,
                       TenfoldTables& tables) {
  const Bytes memory = contest.options.memory;
  const int files = contest.options.files * scale;
  TRUCE_ASSIGN_OR_RETURN(Contender mount, Contender::Start(contest.testbed, store, memory));
  const auto time = [&](const std::string& verb, bool (*operation)(const fs::path&, int)) {
    const Instant start = SystemClock().Now();
    for (int i = 0; i < files; ++i) {
      const fs::path path = mount.path() / fmt::format("{}/{}", i / kFilesPerDirectory, i);
      if (!operation(path, i)) return ErrnoError("cannot {} {}", verb, path.string());
    }
    TRUCE_RETURN_IF_ERROR(mount.SyncDaemon());
    tables.Add(verb, scale, (SystemClock().Now() - start) / files);
    return absl::OkStatus();
  };
  TRUCE_RETURN_IF_ERROR(time("create", CreateSmallFile));
  TRUCE_RETURN_IF_ERROR(mount.Chill());
  TRUCE_RETURN_IF_ERROR(time("read", ReadSmallFile));
  if (last_round) {
    TRUCE_ASSIGN_OR_RETURN(const Bytes overhead, mount.Overhead());
    tables.AddOverhead(store, memory, files, overhead);
  }
  TRUCE_RETURN_IF_ERROR(mount.Chill());
  TRUCE_RETURN_IF_ERROR(time("delete", DeleteSmallFile));
  return mount.Finish();
}

}  // namespace

absl::Status RunTenfoldBudget(FsContest& contest) {
  const Bytes memory = contest.options.memory;
  if (const Bytes machine = ToBytes(Frames(sysconf(_SC_PHYS_PAGES))); memory * 12 > machine) {
    contest.report.notes.push_back(
        fmt::format("Skipped ten times the budget: this machine has {}. Give a smaller --memory.",
                    FormatSize(machine)));
    return absl::OkStatus();
  }
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(memory * 18));
  TenfoldTables tables("budget");
  for (const std::string& store : contest.stores()) {
    TRUCE_RETURN_IF_ERROR(CompareBudgets(contest, store, tables));
    tables.EndStore(store);
  }
  tables.AddTo(contest.report);
  return absl::OkStatus();
}

absl::Status RunTenfoldFiles(FsContest& contest) {
  const int rounds = contest.options.rounds;
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(KiB(50) * contest.options.files));
  TenfoldTables tables("files");
  for (const std::string& store : contest.stores()) {
    for (int round = 0; round < rounds; ++round) {
      contest.Show(round, "many files on " + store);
      for (const int scale : kScales) {
        TRUCE_RETURN_IF_ERROR(TimeFiles(contest, store, scale, round == rounds - 1, tables));
      }
    }
    tables.EndStore(store);
  }
  tables.AddTo(contest.report);
  return absl::OkStatus();
}

}  // namespace truce
