// The daemon's status, served over HTTP for Prometheus.

#pragma once

#include <functional>
#include <memory>
#include <string>

#include "base/status.h"
#include "daemon/control/status.h"

namespace truce {

// Accepts "HOST:PORT", or a bare port on the loopback interface, and returns "HOST:PORT".
absl::StatusOr<std::string> ParseMetricsAddress(const std::string& text);

class MetricsServer {
 public:
  // Calls `status` for each scrape, from threads of its own, until it is destroyed.
  static absl::StatusOr<std::unique_ptr<MetricsServer>> Start(const std::string& address,
                                                              std::function<DaemonStatus()> status);
  virtual ~MetricsServer() = default;
};

}  // namespace truce
