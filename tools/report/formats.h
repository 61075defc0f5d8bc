// The three forms of `truce report`. The history must have at least one period.

#pragma once

#include <string>

#include "daemon/history/history.h"

namespace truce {

std::string ReportAsText(const HistoryReply& history);
// One page with charts. It has no script, and fetches nothing.
std::string ReportAsHtml(const HistoryReply& history);
std::string ReportAsJson(const HistoryReply& history);

}  // namespace truce
