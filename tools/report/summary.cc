#include "tools/report/summary.h"

#include <absl/strings/numbers.h>
#include <absl/strings/str_join.h>
#include <pwd.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <ctime>
#include <optional>
#include <utility>

#include "base/unit_text.h"

namespace truce {
namespace {

constexpr int kRowsOverTime = 8;
constexpr double kSecondsADay = 24 * 3600;
// Below these, a person would not notice that programs wait.
constexpr double kNoticeableStallShare = 0.01;
constexpr double kNoticeableFaultsASecond = 10;

std::string LocalTime(double time, const char* format) {
  const auto seconds = static_cast<time_t>(time);
  std::tm local = {};
  std::array<char, 32> text{};
  return {text.data(),
          std::strftime(text.data(), text.size(), format, localtime_r(&seconds, &local))};
}

std::string SizeText(double bytes) { return FormatSize(Bytes(std::llround(bytes))); }
std::string SizeText(int64_t bytes) { return FormatSize(Bytes(bytes)); }

// Whole seconds, and from an hour on whole minutes.
std::string SpanText(double seconds) {
  if (seconds >= 3600) return FormatDuration(std::chrono::minutes(std::llround(seconds / 60)));
  return FormatDuration(std::chrono::seconds(std::max(std::llround(seconds), 1LL)));
}

double PerSecond(double amount, const Waiting& during) {
  return during.seconds > 0 ? amount / during.seconds : 0;
}
double StallShare(const Waiting& during) { return PerSecond(during.stall_seconds, during); }
double FaultRate(const Waiting& during) {
  return PerSecond(static_cast<double>(during.major_faults), during);
}

std::string StallText(const HistoryReply& history, const Waiting& during) {
  return history.stall_scope.empty() ? "-" : fmt::format("{:.1f}%", 100 * StallShare(during));
}

std::string Verdict(const HistoryReply& history, const Period& total) {
  if (total.busy.seconds == 0) {
    return "Files were never busy, so Truce had nothing to protect programs from. Only files on "
           "its "
           "mounts pass through it.";
  }
  const Waiting& busy = total.busy;
  // Under a cgroup of version 1 the stall time is the whole machine's, and says little about the
  // cgroup.
  const bool stall_applies = history.stall_scope == (history.cgroup.empty() ? "machine" : "cgroup");
  const bool waited = stall_applies ? StallShare(busy) >= kNoticeableStallShare
                                    : FaultRate(busy) >= kNoticeableFaultsASecond;
  if (waited) {
    return total.lent.peak > 0 && busy.page_ins > 0
               ? "Programs waited for memory while files were busy, and some had to take back "
                 "memory "
                 "that they had lent. A longer penalty lends less."
               : "Programs waited for memory while files were busy. They may need more than there "
                 "is, or files outside the mount may be pushing them out; see \"truce doctor\".";
  }
  if (total.full_seconds == 0) {
    return "Programs hardly waited for memory while files were busy. But the cache never filled "
           "its "
           "budget, so they would probably have done as well without Truce.";
  }
  if (total.programs.peak + total.read_bytes + total.written_bytes < history.limit_bytes / 2) {
    return "Programs hardly waited for memory while files were busy. But there was memory for all "
           "those files, so they would probably have done as well without Truce.";
  }
  return "Files wanted more memory than the budget had. Truce held them to it, and programs hardly "
         "waited for memory.";
}

ReportSection FilesSection(const Period& total) {
  ReportSection section = {.title = "Files"};
  if (total.busy.seconds > 0) {
    section.sentences.push_back(
        fmt::format("Files were busy for {}, and the budget was used up for {} of that.",
                    SpanText(total.busy.seconds),
                    total.full_seconds > 0 ? SpanText(total.full_seconds) : "none"));
  }
  section.sentences.push_back(fmt::format("Truce read {} from disk and wrote {}.",
                                          SizeText(total.read_bytes),
                                          SizeText(total.written_bytes)));
  if (const int64_t blocks = total.hits + total.misses; blocks > 0) {
    section.sentences.push_back(
        fmt::format("Of the {} blocks that the kernel asked it for, {}% were cached or read ahead.",
                    blocks, total.hits * 100 / blocks));
  }
  return section;
}

ReportSection MemorySection(const HistoryReply& history, const Period& total) {
  ReportSection section = {.title = "Memory"};
  section.sentences = {
      fmt::format("{} has {}.", history.cgroup.empty() ? "The machine" : "The cgroup",
                  SizeText(history.limit_bytes)),
      fmt::format("Programs held {} on average, and {} at most.", SizeText(total.programs.mean),
                  SizeText(total.programs.peak)),
      fmt::format("The cache held {} on average, and {} at most.", SizeText(total.cache.mean),
                  SizeText(total.cache.peak))};
  section.table = {
      {"from", "programs", "cache", "lent", "read", "written", "major faults", "stall"}};
  const char* format = total.end - total.start > kSecondsADay ? "%b %d %H:%M" : "%H:%M:%S";
  for (const Period& period : Coarsened(history.periods, kRowsOverTime)) {
    Waiting all = period.busy;
    all += period.quiet;
    section.table.push_back({LocalTime(period.start, format), SizeText(period.programs.mean),
                             SizeText(period.cache.mean), SizeText(period.lent.mean),
                             SizeText(period.read_bytes), SizeText(period.written_bytes),
                             std::to_string(all.major_faults), StallText(history, all)});
  }
  return section;
}

ReportSection LendingSection(const Period& total) {
  ReportSection section = {.title = "Lending"};
  if (total.lent.peak == 0) {
    section.sentences = {"No program lent memory.",
                         R"(Only idle programs under "truce adopt" or "truce run" do.)"};
    return section;
  }
  section.sentences = {fmt::format("Programs had {} paged out on average, and {} at most.",
                                   SizeText(total.lent.mean), SizeText(total.lent.peak))};
  if (!total.lenders.empty()) section.table = {{"program", "user", "lent at most"}};
  for (const Lender& lender : total.lenders) {
    const passwd* user = getpwuid(lender.uid);
    section.table.push_back({lender.command,
                             user != nullptr ? user->pw_name : std::to_string(lender.uid),
                             SizeText(lender.peak_bytes)});
  }
  return section;
}

ReportSection WaitingSection(const HistoryReply& history, const Period& total) {
  ReportSection section = {.title = "Waiting for memory"};
  section.sentences = {
      fmt::format("Major faults are those of all programs {}, file jobs included.",
                  history.cgroup.empty() ? "on the machine" : "in the cgroup"),
      "Page-ins are lent pages that came back.",
      history.stall_scope.empty()
          ? "This kernel does not report stall time (PSI)."
          : fmt::format(
                "Stall is the share of time in which some task of the {} waited for memory.",
                history.stall_scope)};
  section.table = {{"files", "time", "major faults", "a second", "page-ins", "stall"}};
  for (const auto& [name, during] : {std::pair("busy", total.busy), {"quiet", total.quiet}}) {
    if (during.seconds == 0) continue;
    section.table.push_back({name, SpanText(during.seconds), std::to_string(during.major_faults),
                             fmt::format("{:.1f}", FaultRate(during)),
                             std::to_string(during.page_ins), StallText(history, during)});
  }
  return section;
}

// The fields that `format` leaves out are those of today's midnight.
std::optional<std::tm> ParseLocalTime(const std::string& text, const char* format, double now) {
  const auto seconds = static_cast<time_t>(now);
  std::tm local = {};
  localtime_r(&seconds, &local);
  local.tm_hour = local.tm_min = local.tm_sec = 0;
  local.tm_isdst = -1;
  const char* end = strptime(text.c_str(), format, &local);
  return end != nullptr && *end == '\0' ? std::optional(local) : std::nullopt;
}

}  // namespace

absl::StatusOr<double> ParseSince(const std::string& text, double now) {
  if (const absl::StatusOr<Duration> age = ParseDuration(text); age.ok())
    return now - ToSeconds(*age);
  if (double days = 0; text.ends_with('d') &&
                       absl::SimpleAtod(text.substr(0, text.size() - 1), &days) && days >= 0) {
    return now - days * kSecondsADay;
  }
  for (const char* format : {"today", "yesterday", "%H:%M", "%H:%M:%S", "%F", "%F %H:%M", "%F %T",
                             "%FT%H:%M", "%FT%T"}) {
    const std::optional<std::tm> local = ParseLocalTime(text, format, now);
    if (!local) continue;
    const auto days_earlier = [&](int days) {
      std::tm earlier = *local;
      earlier.tm_mday -= days;
      return static_cast<double>(mktime(&earlier));
    };
    const bool is_time_of_day = std::string_view(format).starts_with("%H");
    const double time =
        days_earlier(text == "yesterday" || (is_time_of_day && days_earlier(0) > now) ? 1 : 0);
    if (time > now) return Error("--since: {} lies in the future", text);
    return time;
  }
  return Error(
      R"(--since: {:?} is not a time; write one such as 2h, 09:30, "2025-03-01 09:30" or yesterday)",
      text);
}

void KeepSince(HistoryReply& history, double since) {
  std::vector<Period>& periods = history.periods;
  if (periods.empty()) return;
  periods.erase(periods.begin(),
                std::find_if(periods.begin(), periods.end() - 1,
                             [&](const Period& period) { return period.end > since; }));
}

Period TotalOf(const std::vector<Period>& periods) { return Coarsened(periods, 1).front(); }

std::vector<Period> Coarsened(const std::vector<Period>& periods, int count) {
  double total = 0;
  for (const Period& period : periods) total += period.seconds();
  std::vector<Period> merged;
  double elapsed = 0;
  int last_slot = -1;
  for (const Period& period : periods) {
    const double middle = elapsed + period.seconds() / 2;
    const int slot = total > 0 ? std::min(static_cast<int>(middle / total * count), count - 1) : 0;
    if (std::exchange(last_slot, slot) == slot) {
      merged.back().Append(period);
    } else {
      merged.push_back(period);
    }
    elapsed += period.seconds();
  }
  return merged;
}

HistorySummary Summarize(const HistoryReply& history) {
  const Period total = TotalOf(history.periods);
  return {
      .title = fmt::format("Truce on {}, for {} from {}", absl::StrJoin(history.mountpoints, ", "),
                           SpanText(total.seconds()), LocalTime(total.start, "%F %T")),
      .verdict = Verdict(history, total),
      .sections = {FilesSection(total), MemorySection(history, total), LendingSection(total),
                   WaitingSection(history, total)}};
}

}  // namespace truce
