#include "tools/bench/files/parts.h"

#include <algorithm>
#include <functional>
#include <optional>

namespace truce {

std::vector<std::string> FsContest::stores() const {
  std::vector<std::string> names = contenders;
  std::erase_if(names, std::not_fn(Contender::IsTruce));
  return names;
}

int FsContest::Scaled(int count) const {
  return static_cast<int>(std::max<int64_t>(int64_t{count} * options.files / kDefaultFsFiles, 1));
}

void FsContest::Show(int round, const std::string& label) {
  progress.Show(static_cast<double>(round) / options.rounds, label);
}

void AddTimeTable(FsContest& contest, const std::string& measure, const std::string& title,
                  const ContenderTimes& times) {
  std::optional<Duration> best_peer;
  for (const auto& [name, rounds] : times) {
    if (!Contender::IsPeer(name)) continue;
    best_peer = std::min(best_peer.value_or(kForever), Summary::Of(rounds).median);
  }
  Section& table = contest.report.sections.emplace_back(Section{title});
  for (const std::string& name : contest.contenders) {
    if (!times.contains(name)) continue;
    const Summary time = Summary::Of(times.at(name));
    Field to_native = {"time_ratio", "Time to native"};
    if (times.contains("native")) {
      to_native.value = RatioOf(time.median, Summary::Of(times.at("native")).median);
    }
    Field to_peer = {"speed_ratio", best_peer ? "Speed to best peer" : ""};
    if (best_peer) to_peer.value = RatioOf(*best_peer, time.median);
    table.rows.push_back({{"measure", "", measure},
                          {"contender", "On", name},
                          {"median_seconds", "Median", time.median},
                          {"min_seconds", "Min", time.min},
                          {"max_seconds", "Max", time.max},
                          to_native,
                          to_peer});
  }
}

}  // namespace truce
