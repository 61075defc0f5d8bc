#include "daemon/history/history.h"

#include <algorithm>
#include <functional>
#include <nlohmann/json.hpp>

namespace truce {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Waiting, seconds, major_faults, page_ins, stall_seconds)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(MemoryLevel, mean, peak)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Lender, command, uid, peak_bytes)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Period, start, end, read_bytes, written_bytes, hits, misses,
                                   programs, cache, lent, budget, busy, quiet, full_seconds,
                                   lenders)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(HistoryReply, mountpoints, cgroup, limit_bytes, stall_scope,
                                   periods)

Waiting& Waiting::operator+=(const Waiting& other) {
  seconds += other.seconds;
  major_faults += other.major_faults;
  page_ins += other.page_ins;
  stall_seconds += other.stall_seconds;
  return *this;
}

void Period::Append(const Period& next) {
  const double total = seconds() + next.seconds();
  const double weight = total > 0 ? next.seconds() / total : 1;
  for (const auto member : {&Period::programs, &Period::cache, &Period::lent, &Period::budget}) {
    MemoryLevel& level = this->*member;
    level.mean += ((next.*member).mean - level.mean) * weight;
    level.peak = std::max(level.peak, (next.*member).peak);
  }
  end = next.end;
  read_bytes += next.read_bytes;
  written_bytes += next.written_bytes;
  hits += next.hits;
  misses += next.misses;
  busy += next.busy;
  quiet += next.quiet;
  full_seconds += next.full_seconds;
  for (const Lender& lender : next.lenders) {
    const auto known = std::ranges::find_if(lenders, [&](const Lender& other) {
      return other.uid == lender.uid && other.command == lender.command;
    });
    if (known == lenders.end()) {
      lenders.push_back(lender);
    } else {
      known->peak_bytes = std::max(known->peak_bytes, lender.peak_bytes);
    }
  }
  RankLenders();
}

void Period::RankLenders() {
  std::ranges::stable_sort(lenders, std::greater(), &Lender::peak_bytes);
  if (lenders.size() > kMostLenders) lenders.resize(kMostLenders);
  lenders.shrink_to_fit();
}

void History::Add(Period period) {
  periods_.push_back(std::move(period));
  if (periods_.size() <= kMostPeriods) return;
  // In the older half, merge the two neighbours that are shortest for their age. So the length of a
  // period stays in proportion to its age.
  double age = 0;
  double least = 0;
  size_t best = periods_.size();
  for (size_t i = periods_.size() - 1; i > 0; --i) {
    age += periods_[i].seconds();
    const double share = (periods_[i - 1].seconds() + periods_[i].seconds()) / (age + 1);
    if (i <= kMostPeriods / 2 && (best == periods_.size() || share < least)) {
      best = i;
      least = share;
    }
  }
  periods_[best - 1].Append(periods_[best]);
  periods_.erase(periods_.begin() + static_cast<ptrdiff_t>(best));
}

std::string EncodeHistory(const HistoryReply& reply) {
  // Paths and commands need not be UTF-8.
  return nlohmann::json(reply).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
}

absl::StatusOr<HistoryReply> DecodeHistory(const std::string& text) {
  try {
    return nlohmann::json::parse(text).get<HistoryReply>();
  } catch (const nlohmann::json::exception& error) {
    return Error("cannot read the daemon's history ({}); is it of another version?", error.what());
  }
}

}  // namespace truce
