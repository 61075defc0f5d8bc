// Turns a daemon's history into the sentences and tables of `truce report`.

#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "daemon/history/history.h"

namespace truce {

// A time in seconds since 1970, from an age such as "2h", or from a local time such as "09:30",
// "2025-03-01 09:30" or "yesterday". A time of day means its most recent occurrence.
absl::StatusOr<double> ParseSince(const std::string& text, double now);

// Drops the periods that ended before `since`. The last period always stays.
void KeepSince(HistoryReply& history, double since);

// All of the periods as one. There must be at least one.
Period TotalOf(const std::vector<Period>& periods);
// The periods, merged into at most `count` of about equal length.
std::vector<Period> Coarsened(const std::vector<Period>& periods, int count);

struct ReportSection {
  std::string title;
  std::vector<std::string> sentences;
  std::vector<std::vector<std::string>> table;  // The headings come first. Empty if there is none.
};

struct HistorySummary {
  std::string title;
  std::string verdict;
  std::vector<ReportSection> sections;
};

HistorySummary Summarize(const HistoryReply& history);

}  // namespace truce
