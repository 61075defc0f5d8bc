#include "daemon/logging.h"

#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/sinks/syslog_sink.h>
#include <spdlog/spdlog.h>

#include <cstdio>

namespace truce {

absl::StatusOr<Fd> StartLogging(const std::optional<std::filesystem::path>& file,
                                const std::string& level, bool foreground) {
  const spdlog::level::level_enum threshold = spdlog::level::from_str(level);
  if (threshold == spdlog::level::off && level != "off") {
    return Error("{:?} is not a log level; there are debug, info, warning, error and off", level);
  }
  const std::string path = file.value_or("/dev/null");
  Fd output(open(path.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600));
  if (!output.valid()) return ErrnoError("cannot open the log file {}", path);

  spdlog::sink_ptr sink;
  if (file || foreground) {
    // The stream lives as long as the process.
    FILE* stream = file ? fdopen(fcntl(output.get(), F_DUPFD_CLOEXEC, 0), "a") : stderr;
    if (stream == nullptr) return ErrnoError("cannot open the log file {}", path);
    using StreamSink = spdlog::sinks::stdout_sink_base<spdlog::details::console_mutex>;
    sink = std::make_shared<StreamSink>(stream);
    sink->set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
  } else {
    sink = std::make_shared<spdlog::sinks::syslog_sink_mt>("truce", LOG_PID, LOG_DAEMON,
                                                           /*enable_formatting=*/false);
  }
  spdlog::set_default_logger(std::make_shared<spdlog::logger>("truce", sink));
  spdlog::set_level(threshold);
  return output;
}

}  // namespace truce
