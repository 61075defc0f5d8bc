#include "daemon/logging.h"

#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/sinks/syslog_sink.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

namespace truce {
namespace {

// The syslog priority of a message, which the journal reads from the start of a line.
class PriorityFlag final : public spdlog::custom_flag_formatter {
 public:
  void format(const spdlog::details::log_msg& message, const std::tm& /*time*/,
              spdlog::memory_buf_t& line) override {
    constexpr std::string_view kPriorityByLevel = "7764326";
    line.push_back(kPriorityByLevel[message.level]);
  }
  std::unique_ptr<custom_flag_formatter> clone() const override {
    return std::make_unique<PriorityFlag>();
  }
};

bool IsJournal(int fd) {
  const char* journal = std::getenv("JOURNAL_STREAM");
  struct stat info = {};
  return journal != nullptr && fstat(fd, &info) == 0 &&
         fmt::format("{}:{}", info.st_dev, info.st_ino) == journal;
}

// The sink writes to a duplicate of `fd`, because standard error is redirected while a mount
// starts.
absl::StatusOr<spdlog::sink_ptr> StreamSinkFor(int fd) {
  // The stream lives as long as the process.
  FILE* stream = fdopen(fcntl(fd, F_DUPFD_CLOEXEC, 0), "a");
  if (stream == nullptr) return ErrnoError("cannot write the log");
  auto formatter = std::make_unique<spdlog::pattern_formatter>();
  formatter->add_flag<PriorityFlag>('*').set_pattern(IsJournal(fd) ? "<%*>%v"
                                                                   : "%Y-%m-%d %H:%M:%S.%e %l: %v");
  using StreamSink = spdlog::sinks::stdout_sink_base<spdlog::details::console_mutex>;
  const spdlog::sink_ptr sink = std::make_shared<StreamSink>(stream);
  sink->set_formatter(std::move(formatter));
  return sink;
}

}  // namespace

absl::StatusOr<LogLevel> ParseLogLevel(const std::string& text) {
  const spdlog::level::level_enum level = spdlog::level::from_str(text);
  if (level == spdlog::level::off && text != "off") {
    return Error("{:?} is not a log level; there are debug, info, warning, error and off", text);
  }
  return static_cast<LogLevel>(level);
}

absl::Status CheckLogFile(const std::filesystem::path& file) {
  std::error_code error;
  if (std::filesystem::is_directory(file, error)) {
    errno = EISDIR;
  } else if (access(file.c_str(), W_OK) == 0 ||
             (errno == ENOENT && access(file.parent_path().c_str(), W_OK | X_OK) == 0)) {
    return absl::OkStatus();
  }
  return ErrnoError("cannot open the log file {}", file.string());
}

absl::StatusOr<Fd> StartLogging(const LogPlan& plan, bool foreground) {
  const std::string path = plan.file.value_or("/dev/null");
  Fd output(open(path.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600));
  if (!output.valid()) return ErrnoError("cannot open the log file {}", path);

  spdlog::sink_ptr sink;
  if (plan.file || foreground) {
    TRUCE_ASSIGN_OR_RETURN(sink, StreamSinkFor(plan.file ? output.get() : STDERR_FILENO));
  } else {
    sink = std::make_shared<spdlog::sinks::syslog_sink_mt>("truce", LOG_PID, LOG_DAEMON,
                                                           /*enable_formatting=*/false);
  }
  spdlog::set_default_logger(std::make_shared<spdlog::logger>("truce", sink));
  SetLogLevel(plan.level);
  return output;
}

void SetLogLevel(LogLevel level) {
  spdlog::set_level(static_cast<spdlog::level::level_enum>(level));
}

}  // namespace truce
