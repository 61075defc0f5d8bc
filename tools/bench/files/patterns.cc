#include <algorithm>

#include "tools/bench/files/fio.h"
#include "tools/bench/files/parts.h"

namespace truce {
namespace {

// The native filesystem with O_DIRECT.
constexpr const char* kBareDisk = "disk";

struct Pattern {
  enum class Cache {
    kCold,  // A file of three times the budget, none of it cached. Compared with the disk.
    kHot,   // A file of 70% of the budget, just read. Compared with the native filesystem.
  };

  bool cold() const { return cache == Cache::kCold; }
  bool random() const { return fio_name.starts_with("rand"); }
  Bytes block() const { return random() ? KiB(4) : MiB(1); }

  std::string key;
  std::string title;
  std::string fio_name;
  Cache cache;
};

std::vector<Pattern> AllPatterns() {
  using enum Pattern::Cache;
  return {{"cold_write", "Sequential write, with fsync", "write", kCold},
          {"cold_read", "Cold sequential read", "read", kCold},
          {"cold_random_read", "Cold random 4 KiB reads", "randread", kCold},
          {"hot_read", "Hot sequential read", "read", kHot},
          {"hot_random_read", "Hot random 4 KiB reads", "randread", kHot},
          {"hot_random_write", "Hot random 4 KiB writes, with fsync", "randwrite", kHot}};
}

Bytes PatternFileSize(bool cold, Bytes memory) { return cold ? memory * 3 : memory * 7 / 10; }

absl::Status MakeHotFile(Contender& contender, const FioJob& job) {
  TRUCE_RETURN_IF_ERROR(job.Sweep("write"));
  TRUCE_RETURN_IF_ERROR(contender.Chill());
  TRUCE_RETURN_IF_ERROR(job.Sweep("read"));
  return job.Sweep("read");
}

absl::Status TimePatterns(FsContest& contest, const std::string& name, FsTimes& times) {
  const bool direct = name == kBareDisk;
  const FsOptions& options = contest.options;
  TRUCE_ASSIGN_OR_RETURN(
      Contender contender,
      Contender::Start(contest.testbed, direct ? "native" : name, options.memory));
  bool has_cold_file = false;
  bool has_hot_file = false;
  for (const Pattern& pattern : AllPatterns()) {
    if (!contest.Wants(pattern.key) || (direct && !pattern.cold())) continue;
    FioJob job = {.file = contender.path() / (pattern.cold() ? "cold" : "hot"),
                  .size = PatternFileSize(pattern.cold(), options.memory),
                  .pattern = pattern.fio_name,
                  .block = pattern.block(),
                  .direct = direct};
    if (pattern.random() || !pattern.cold()) job.runtime = options.runtime;
    if (pattern.cold()) {
      if (!std::exchange(has_cold_file, true) && pattern.fio_name != "write") {
        TRUCE_RETURN_IF_ERROR(job.Sweep("write"));
      }
      TRUCE_RETURN_IF_ERROR(contender.Chill());
    } else if (!std::exchange(has_hot_file, true)) {
      TRUCE_RETURN_IF_ERROR(MakeHotFile(contender, job));
    }
    TRUCE_ASSIGN_OR_RETURN(times[pattern.key][name].emplace_back(), job.Run());
  }
  return contender.Finish();
}

Section PatternTable(const Pattern& pattern, const std::vector<std::string>& names,
                     FsTimes& times) {
  Section table = {pattern.title};
  const auto& by_name = times[pattern.key];
  const std::string yardstick = pattern.cold() ? kBareDisk : "native";
  const auto rate = [&](Duration each) {
    return Bytes(
        static_cast<int64_t>(static_cast<double>(pattern.block().count()) / ToSeconds(each)));
  };
  for (const std::string& name : names) {
    if (!by_name.contains(name)) continue;
    const Summary each = Summary::Of(by_name.at(name));
    Field ratio = {"speed_ratio", "to " + yardstick};
    if (by_name.contains(yardstick)) {
      ratio.value = RatioOf(Summary::Of(by_name.at(yardstick)).median, each.median);
    }
    table.rows.push_back(
        {{"measure", "", pattern.key},
         {"contender", "On", name},
         {"operations_per_second", pattern.random() ? "Operations/s" : "", PerSecond(each.median)},
         {"median_bytes_per_second", "Median/s", rate(each.median)},
         {"min_bytes_per_second", "Slowest", rate(each.max)},
         {"max_bytes_per_second", "Fastest", rate(each.min)},
         ratio});
  }
  return table;
}

}  // namespace

absl::Status RunPatterns(FsContest& contest) {
  // rclone keeps a second copy of both files.
  TRUCE_RETURN_IF_ERROR(contest.testbed.Reserve(contest.options.memory * 8));
  std::vector<std::string> names = contest.contenders;
  if (std::ranges::count(names, "native") > 0) names.insert(names.begin(), kBareDisk);
  FsTimes times;
  for (int round = 0; round < contest.options.rounds; ++round) {
    for (const std::string& name : names) {
      contest.Show(round, "fio on " + name);
      TRUCE_RETURN_IF_ERROR(TimePatterns(contest, name, times));
    }
  }
  for (const Pattern& pattern : AllPatterns()) {
    if (!contest.Wants(pattern.key)) continue;
    contest.report.sections.push_back(PatternTable(pattern, names, times));
  }
  if (std::ranges::count(names, "rclone") > 0) {
    contest.report.notes.emplace_back(
        "rclone ignores fsync, so its writes do not wait for the disk.");
  }
  return absl::OkStatus();
}

}  // namespace truce
