#include "daemon/metrics.h"

#include <absl/strings/numbers.h>
#include <arpa/inet.h>
#include <prometheus/collectable.h>
#include <prometheus/exposer.h>
#include <prometheus/metric_family.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "vmarb/jobs/vm_job.h"

namespace truce {
namespace {

using prometheus::MetricType;
using Labels = std::vector<prometheus::ClientMetric::Label>;

// The metrics of one scrape, in base units.
class Scrape {
 public:
  // Starts a metric. The calls that follow give its values.
  Scrape& Gauge(const std::string& name, const std::string& help) {
    families_.push_back({"truce_" + name, help, MetricType::Gauge});
    return *this;
  }
  Scrape& Counter(const std::string& name, const std::string& help) {
    families_.push_back({"truce_" + name + "_total", help, MetricType::Counter});
    return *this;
  }

  Scrape& Is(double value, Labels labels = {}) {
    families_.back().metric.push_back({std::move(labels), {value}, {value}});
    return *this;
  }
  Scrape& Is(int64_t count, Labels labels = {}) {
    return Is(static_cast<double>(count), std::move(labels));
  }
  Scrape& Is(Bytes size, Labels labels = {}) { return Is(size.count(), std::move(labels)); }
  Scrape& Is(Duration time, Labels labels = {}) {
    return Is(time == kForever ? HUGE_VAL : ToSeconds(time), std::move(labels));
  }
  template <typename T>
  Scrape& Is(const std::optional<T>& value, Labels labels = {}) {
    return value ? Is(*value, std::move(labels)) : *this;
  }
  template <typename T>
  Scrape& ByPool(const T& file, const T& vm) {
    return Is(file, {{"pool", "file"}}).Is(vm, {{"pool", "vm"}});
  }

  void Histogram(const std::string& name, const std::string& help, const LatencyHistogram& waits) {
    prometheus::ClientMetric metric;
    metric.histogram.sample_sum = ToSeconds(std::chrono::microseconds(waits.total_microseconds));
    for (size_t i = 0; i < waits.counts.size(); ++i) {
      const auto& bounds = LatencyHistogram::kBounds;
      metric.histogram.sample_count += waits.counts[i];
      metric.histogram.bucket.push_back(
          {metric.histogram.sample_count,
           i < bounds.size() ? ToSeconds(Duration(bounds[i])) : HUGE_VAL});
    }
    families_.push_back({"truce_" + name, help, MetricType::Histogram, {metric}});
  }

  std::vector<prometheus::MetricFamily> Take() { return std::move(families_); }

 private:
  std::vector<prometheus::MetricFamily> families_;
};

void AddBudget(Scrape& scrape, const DaemonStatus& status) {
  const FilePoolStatus& file = status.file;
  const VmPoolStatus& vm = status.vm;
  scrape.Gauge("budget_bytes", "The memory that files and programs share").Is(status.budget_bytes);
  scrape.Gauge("free_bytes", "The part of the budget that nothing holds").Is(status.free_bytes);
  scrape.Gauge("overhead_bytes", "The daemon's own memory").Is(status.overhead_bytes);
  scrape.Gauge("resident_bytes", "What each pool holds")
      .ByPool(file.resident_bytes, vm.resident_bytes);
  scrape.Gauge("penalty_seconds", "How much younger programs' pages count")
      .Is(status.penalty_seconds);
  scrape.Gauge("oldest_age_seconds", "How long each pool's oldest frame has been unused")
      .ByPool(file.oldest_age_seconds, vm.oldest_age_seconds);
  scrape.Counter("asked_frames", "Frames taken while memory was short").ByPool(file.asks, vm.asks);
  scrape.Counter("granted_frames", "Of those, the frames that the other pool gave up")
      .ByPool(file.granted, vm.granted);
}

void AddMachine(Scrape& scrape, const DaemonStatus& status) {
  const MachineStatus& machine = status.machine;
  scrape.Gauge("budget_automatic", "1 while the budget follows the machine")
      .Is(status.automatic_budget ? 1.0 : 0.0);
  scrape.Gauge("machine_limit_bytes", "The machine's memory, or the limit of the cgroup")
      .Is(machine.limit_bytes);
  scrape.Gauge("machine_bytes", "The parts of that memory that the cache leaves alone")
      .Is(machine.programs_bytes, {{"use", "programs"}})
      .Is(machine.kernel_bytes, {{"use", "kernel"}})
      .Is(machine.other_daemons_bytes, {{"use", "other_daemons"}})
      .Is(machine.reserve_bytes, {{"use", "reserve"}});
}

void AddFiles(Scrape& scrape, const DaemonStatus& status) {
  scrape.Gauge("mounts", "Mounts that share the budget").Is(std::ssize(status.mounts));
  scrape.Gauge("file_dirty_bytes", "Data not yet in its store").Is(status.file.dirty_bytes);
  scrape.Counter("file_hits", "Blocks that reads found cached").Is(status.file.hits);
  scrape.Counter("file_misses", "Blocks that reads had to load").Is(status.file.misses);
  scrape.Histogram("store_read_seconds", "How long loads from a store take",
                   status.file.store_read_latency);
  scrape.Histogram("store_write_seconds", "How long write-backs take",
                   status.file.store_write_latency);
}

void AddPrograms(Scrape& scrape, const DaemonStatus& status) {
  const VmPoolStatus& vm = status.vm;
  scrape.Gauge("processes", "Managed processes").Is(std::ssize(status.processes));
  scrape.Gauge("backend_processes", "Managed processes, by who moves their pages");
  for (const char* backend : kBackendNames) {
    scrape.Is(std::ranges::count(status.processes, backend, &ProcessStatus::backend),
              {{"backend", backend}});
  }
  scrape.Gauge("processes_held_back", "Processes that load control is holding back")
      .Is(std::ranges::count(status.processes, true, &ProcessStatus::held_back));
  scrape.Gauge("vm_swapped_bytes", "Memory that is paged out").Is(vm.swapped_bytes);
  scrape.Gauge("vm_compressed_bytes", "RAM that the compressed tier takes").Is(vm.compressed_bytes);
  scrape.Gauge("vm_swap_failing", "1 while some job cannot page out").Is(vm.swap_error ? 1.0 : 0.0);
  scrape.Counter("vm_page_ins", "Pages brought back").Is(vm.page_ins);
  scrape.Counter("vm_page_outs", "Pages taken away").Is(vm.page_outs);
  scrape.Counter("vm_swap_writes", "Page-outs that needed a write to disk").Is(vm.swap_writes);
  scrape.Counter("vm_reference_faults", "Touches of inactive pages that were still in RAM")
      .Is(vm.reference_faults);
  scrape.Histogram("vm_fault_seconds", "How long page faults wait for a pager", vm.fault_latency);
}

class StatusCollector final : public prometheus::Collectable {
 public:
  explicit StatusCollector(std::function<DaemonStatus()> status) : status_(std::move(status)) {}

  std::vector<prometheus::MetricFamily> Collect() const override {
    const DaemonStatus status = status_();
    Scrape scrape;
    AddBudget(scrape, status);
    AddMachine(scrape, status);
    AddFiles(scrape, status);
    AddPrograms(scrape, status);
    return scrape.Take();
  }

 private:
  const std::function<DaemonStatus()> status_;
};

class HttpMetricsServer final : public MetricsServer {
 public:
  HttpMetricsServer(const std::string& address, std::function<DaemonStatus()> status)
      : collector_(std::make_shared<StatusCollector>(std::move(status))),
        // A client that sends nothing holds a thread only until the timeout.
        exposer_({"listening_ports", address, "num_threads", "2", "request_timeout_ms", "2000"}) {
    exposer_.RegisterCollectable(collector_);
  }

 private:
  const std::shared_ptr<StatusCollector> collector_;
  prometheus::Exposer exposer_;
};

}  // namespace

absl::StatusOr<std::string> ParseMetricsAddress(const std::string& text) {
  const size_t colon = text.rfind(':');
  std::string host = colon == std::string::npos ? "" : text.substr(0, colon);
  if (host.empty() || host == "localhost") host = "127.0.0.1";
  in_addr address = {};
  int port = 0;
  if (inet_pton(AF_INET, host.c_str(), &address) != 1 ||
      !absl::SimpleAtoi(text.substr(colon + 1), &port) || port < 1 ||
      port > std::numeric_limits<uint16_t>::max()) {
    return Error(
        "{:?} is not an address for metrics; write a port, as 9477, or one of IPv4, as "
        "0.0.0.0:9477",
        text);
  }
  return fmt::format("{}:{}", host, port);
}

absl::StatusOr<std::unique_ptr<MetricsServer>> MetricsServer::Start(
    const std::string& address, std::function<DaemonStatus()> status) {
  try {
    return std::make_unique<HttpMetricsServer>(address, std::move(status));
  } catch (const std::exception&) {
    return Error(
        "cannot serve metrics on {}: the port is taken or not allowed, or the address is "
        "not this machine's; choose another",
        address);
  }
}

}  // namespace truce
