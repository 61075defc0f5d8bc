#include "tools/cli/report_command.h"

#include <ctime>
#include <fstream>

#include "daemon/control/client.h"
#include "tools/report/formats.h"
#include "tools/report/summary.h"

namespace truce {
namespace {

absl::StatusOr<HistoryReply> FetchHistory(const std::optional<std::string>& mountpoint,
                                          const std::optional<std::string>& since) {
  const auto now = static_cast<double>(std::time(nullptr));
  TRUCE_ASSIGN_OR_RETURN(const double start, since ? ParseSince(*since, now) : 0.0);
  TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
  TRUCE_ASSIGN_OR_RETURN(const std::string text, client.HistoryJson());
  TRUCE_ASSIGN_OR_RETURN(HistoryReply history, DecodeHistory(text));
  if (history.periods.empty()) return Error("the daemon has no history yet");
  KeepSince(history, start);
  return history;
}

}  // namespace

void AddReportCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("report", "Say what has happened, and whether Truce helped");
  line.Example("truce report --since 2h --html report.html");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  const auto& since = line.Option("--since", "TIME", "Such as 2h, 09:30, 2025-03-01 or yesterday");
  const auto& html = line.Option("--html", "FILE", "Also write a page with charts");
  const bool& json = line.Flag("--json", "Print JSON");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const HistoryReply history, FetchHistory(mountpoint, since));
    if (html) {
      std::ofstream file(*html);
      if (file) (file << ReportAsHtml(history)).flush();
      if (!file) return ErrnoError("cannot write {}", *html);
    }
    fmt::print("{}", json ? ReportAsJson(history) : ReportAsText(history));
    return absl::OkStatus();
  });
}

}  // namespace truce
