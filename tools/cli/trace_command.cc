#include "tools/cli/trace_command.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "base/clock.h"
#include "base/unit_text.h"
#include "daemon/control/client.h"
#include "daemon/control/protocol.h"

namespace truce {
namespace {

// Becomes readable on a signal that would have ended the command.
Fd CatchEndOfRecording() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, number);
  sigprocmask(SIG_BLOCK, &signals, nullptr);
  return Fd(signalfd(-1, &signals, SFD_CLOEXEC));
}

bool WriteTraceText(const Fd& file, std::string_view text) {
  while (!text.empty()) {
    const ssize_t size = write(file.get(), text.data(), text.size());
    if (size < 0) return false;
    text.remove_prefix(size);
  }
  return true;
}

// Waits for text. False if it is time to stop instead.
bool AwaitTraceText(const Fd& connection, const Fd& signals, Instant deadline) {
  constexpr int kLookAtTheClockMs = 20;
  std::array<pollfd, 2> watched = {{{connection.get(), POLLIN}, {signals.get(), POLLIN}}};
  while (SystemClock().Now() < deadline) {
    if (poll(watched.data(), watched.size(), kLookAtTheClockMs) > 0) return watched[1].revents == 0;
  }
  return false;
}

absl::Status RecordMount(const ControlClient& client, const std::string& path, Duration duration) {
  const Fd signals = CatchEndOfRecording();
  TRUCE_ASSIGN_OR_RETURN(const Fd connection, client.BeginTrace());
  const Fd file(path == "-" ? dup(STDOUT_FILENO)
                            : open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666));
  if (!file.valid()) return ErrnoError("cannot write {}", path);
  if (isatty(STDERR_FILENO) == 1) fmt::print(stderr, "truce: recording; Ctrl-C ends it\n");

  const Instant deadline = After(SystemClock().Now(), duration);
  std::string packet(control::kLargestPacket, '\0');
  for (bool ending = false;;) {
    if (!ending && !AwaitTraceText(connection, signals, deadline)) {
      ending = true;
      shutdown(connection.get(), SHUT_WR);
    }
    const ssize_t size =
        TEMP_FAILURE_RETRY(recv(connection.get(), packet.data(), packet.size(), 0));
    if (size <= 0) return Error("the daemon broke off the recording; {} holds what came", path);
    const std::string_view text(packet.data(), size);
    if (!WriteTraceText(file, text)) return ErrnoError("cannot write {}", path);
    if (text == control::kEndOfTrace) return absl::OkStatus();
  }
}

}  // namespace

void AddTraceCommand(CommandLine& truce) {
  CommandLine& line =
      truce.Subcommand("trace", "Record what files and programs use, for truce sim");
  line.Example("truce trace /mnt/data -o day.trace --duration 10m");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  const auto& output = line.Option("-o,--output", "FILE", "Where the trace goes; - for stdout");
  const auto& duration =
      line.Option("--duration", "TIME", "Stop after this long, if not interrupted first", "inf");
  line.Action([&] {
    if (!output) return CommandLine::Misuse("-o FILE is required");
    TRUCE_ASSIGN_OR_RETURN(const Duration time, ParseDuration(duration));
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    return RecordMount(client, *output, time);
  });
}

}  // namespace truce
