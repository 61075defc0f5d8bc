#include "tools/cli/top_command.h"

#include <absl/strings/ascii.h>
#include <unistd.h>

#include <thread>

#include "base/clock.h"
#include "base/unit_text.h"
#include "tools/cli/top_view.h"

namespace truce {
namespace {

constexpr int kPlainWidth = 80;
constexpr Duration kShortestInterval = std::chrono::milliseconds(50);
constexpr Duration kLongestInterval = std::chrono::hours(1);

absl::StatusOr<TopSample> TakeSample(const ControlClient& client) {
  absl::StatusOr<DaemonStatus> status = FetchStatus(client);
  if (status.ok()) return TopSample{*std::move(status), SystemClock().Now()};
  const std::string mountpoint = client.mount().mountpoint;
  return FindMount(mountpoint).ok() ? status.status() : Error("{} was unmounted", mountpoint);
}

absl::Status PrintOnce(const ControlClient& client, Duration interval) {
  TRUCE_ASSIGN_OR_RETURN(const TopSample before, TakeSample(client));
  std::this_thread::sleep_for(interval);
  TRUCE_ASSIGN_OR_RETURN(const TopSample now, TakeSample(client));
  for (const ScreenLine& line : TopView(before, now, ProcessOrder::kByResident, kPlainWidth)) {
    std::string text;
    for (const Phrase& phrase : line) text += phrase.text;
    absl::StripTrailingAsciiWhitespace(&text);
    std::puts(text.c_str());
  }
  return absl::OkStatus();
}

absl::Status Watch(const ControlClient& client, Duration interval) {
  TRUCE_ASSIGN_OR_RETURN(TopSample now, TakeSample(client));
  TopSample before = now;
  TRUCE_ASSIGN_OR_RETURN(const std::unique_ptr<Screen> screen, Screen::Open());
  ProcessOrder order = ProcessOrder::kByResident;
  while (true) {
    screen->Draw(TopView(before, now, order, screen->width()));
    const std::optional<int> key = screen->AwaitKey(now.when + interval);
    if (key == 'q') return absl::OkStatus();
    if (key == 'r') order = ProcessOrder::kByResident;
    if (key == 's') order = ProcessOrder::kBySwapped;
    if (SystemClock().Now() < now.when + interval) continue;
    before = now;
    TRUCE_ASSIGN_OR_RETURN(now, TakeSample(client));
  }
}

}  // namespace

void AddTopCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("top", "Watch the budget live; r and s sort, q quits");
  line.Example("truce top /mnt/data --interval 2s");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  const auto& interval_text = line.Option("--interval", "TIME", "Between updates", "1s");
  const bool& once = line.Flag("--once", "Print one view as plain text, as without a terminal");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const Duration interval, ParseDuration(interval_text));
    if (interval < kShortestInterval || interval > kLongestInterval) {
      return Error("an interval lies between {} and {}", FormatDuration(kShortestInterval),
                   FormatDuration(kLongestInterval));
    }
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    const bool live = !once && isatty(STDIN_FILENO) != 0 && isatty(STDOUT_FILENO) != 0;
    return live ? Watch(client, interval) : PrintOnce(client, interval);
  });
}

}  // namespace truce
