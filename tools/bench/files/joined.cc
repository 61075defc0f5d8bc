// The troubled store is on a loop disk, whose image is served by a second Truce daemon. While that
// daemon is stopped the disk does not answer, and stopping it most of the time makes a slow disk.

#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <future>
#include <thread>

#include "base/clock.h"
#include "tools/bench/files/parts.h"
#include "tools/bench/harness/script.h"

namespace truce {
namespace {

using namespace std::chrono_literals;

enum class Trouble { kNone, kSlow, kStalled };

constexpr std::array<std::pair<Trouble, const char*>, 3> kTroubles = {
    {{Trouble::kNone, "idle"}, {Trouble::kSlow, "slow"}, {Trouble::kStalled, "stalled"}}};

constexpr Bytes kSaveSize = MiB(2);
constexpr int kSavesARound = 200;
constexpr Duration kBetweenSaves = 5ms;
// The writer has used up its share of dirty pages by then.
constexpr Duration kWriterGetsStuck = 1s;
// The store recovers after this long, so that a save which waits for it ends.
constexpr Duration kLongestTrouble = 15s;

constexpr const char* kMountLoopDisk = R"(
    mkdir -p disk troubled
    truncate -s 4G {0}
    PATH=$PATH:/usr/sbin:/sbin mkfs.ext4 -q -i 256K -E lazy_journal_init=1,nodiscard {0}
    mount -o loop,noinit_itable {0} disk)";

// Saves a document as an editor does: it writes a new file, syncs it, and renames it.
absl::Status SaveDocument(const std::filesystem::path& directory, const std::string& text) {
  const std::string draft = directory / "document.new";
  const Fd file(open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
  if (write(file.get(), text.data(), text.size()) != std::ssize(text) || fsync(file.get()) != 0 ||
      std::rename(draft.c_str(), (directory / "document").c_str()) != 0) {
    return ErrnoError("cannot save {}", draft);
  }
  return absl::OkStatus();
}

absl::Status TimeSaves(const Contender& healthy, int count, std::vector<Duration>& times) {
  const std::string text(kSaveSize.count(), 'x');
  for (int i = 0; i < count; ++i) {
    std::this_thread::sleep_for(kBetweenSaves);
    const Instant start = SystemClock().Now();
    TRUCE_RETURN_IF_ERROR(SaveDocument(healthy.path(), text));
    times.push_back(SystemClock().Now() - start);
  }
  return absl::OkStatus();
}

// Holds up the server until `saves` are done.
void HoldUp(const Subprocess& server, Trouble trouble, const std::future<absl::Status>& saves) {
  const Instant end = SystemClock().Now() + kLongestTrouble;
  do {
    if (trouble == Trouble::kSlow) {
      server.Signal(SIGCONT);
      std::this_thread::sleep_for(2ms);
    }
    server.Signal(SIGSTOP);
  } while (saves.wait_for(98ms) == std::future_status::timeout && SystemClock().Now() < end);
  server.Signal(SIGCONT);
}

absl::Status SaveBeside(FsContest& contest, const std::string& store, Trouble trouble,
                        std::vector<Duration>& times) {
  const Testbed& testbed = contest.testbed;
  const Bytes memory = contest.options.memory;
  TRUCE_ASSIGN_OR_RETURN(Contender server,
                         Contender::Start(testbed, "directory", MiB(32), {.label = "server"}));
  TRUCE_ASSIGN_OR_RETURN(Contender healthy, Contender::Start(testbed, store, memory));
  const std::filesystem::path troubled = testbed.scratch().path() / "troubled";
  TRUCE_RETURN_IF_ERROR(
      RunScript(testbed.scratch().path(),
                fmt::format(kMountLoopDisk, ShellQuote((server.path() / "image").native())))
          .status());
  TRUCE_RETURN_IF_ERROR(testbed.RunTruce(
      {"mount", testbed.scratch().path() / "disk", troubled, "--join", healthy.path()}));

  const int count = contest.Scaled(kSavesARound);
  if (trouble == Trouble::kNone) {
    TRUCE_RETURN_IF_ERROR(TimeSaves(healthy, count, times));
  } else {
    Subprocess writer({"split", "-a", "8", "-b", "1M", "/dev/zero"}, {.directory = troubled});
    std::future<absl::Status> saves = std::async(std::launch::async, [&] {
      std::this_thread::sleep_for(kWriterGetsStuck);
      return TimeSaves(healthy, count, times);
    });
    HoldUp(server.daemon(), trouble, saves);
    if (writer.AwaitExit({}))
      return Error("the writer failed: {}", writer.Finish({}).ErrorSummary());
    writer.Signal(SIGTERM);
    TRUCE_RETURN_IF_ERROR(saves.get());
    writer.Finish(kLongestTrouble);
  }
  TRUCE_RETURN_IF_ERROR(testbed.RunTruce({"unmount", troubled}));
  TRUCE_RETURN_IF_ERROR(RunScript(testbed.scratch().path(), "umount disk").status());
  TRUCE_RETURN_IF_ERROR(healthy.Finish());
  return server.Finish();
}

}  // namespace

absl::Status RunJoined(FsContest& contest) {
  if (geteuid() != 0) {
    contest.report.notes.emplace_back("Skipped the joined mounts: a loop disk needs root.");
    return absl::OkStatus();
  }
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(GiB(1) + contest.options.memory));
  Section table = {"Saving 2 MiB on a healthy mount, beside a writer on a joined mount"};
  for (const std::string& store : contest.stores()) {
    std::map<Trouble, std::vector<Duration>> times;
    for (int round = 0; round < contest.options.rounds; ++round) {
      for (const auto& [trouble, name] : kTroubles) {
        if (trouble != Trouble::kNone && !contest.Wants(fmt::format("joined_{}", name))) continue;
        contest.Show(round, fmt::format("saves on {}, with the other store {}", store, name));
        TRUCE_RETURN_IF_ERROR(SaveBeside(contest, store, trouble, times[trouble]));
      }
    }
    const Summary idle = Summary::Of(times[Trouble::kNone]);
    for (const auto& [trouble, name] : kTroubles) {
      if (!times.contains(trouble)) continue;
      const Summary saves = Summary::Of(times[trouble]);
      table.rows.push_back({{"measure", "", fmt::format("joined_{}", name)},
                            {"contender", "On", store},
                            {"other_store", "Other store", std::string(name)},
                            {"saves", "Saves", int64_t{std::ssize(times[trouble])}},
                            {"median_seconds", "p50", saves.median},
                            {"p99_seconds", "p99", saves.p99},
                            {"max_seconds", "max", saves.max},
                            {"median_ratio", "p50 to idle", RatioOf(saves.median, idle.median)},
                            {"p99_ratio", "p99 to idle", RatioOf(saves.p99, idle.p99)}});
    }
  }
  contest.report.sections.push_back(std::move(table));
  return absl::OkStatus();
}

}  // namespace truce
