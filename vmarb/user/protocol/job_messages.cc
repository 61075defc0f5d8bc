#include "vmarb/user/protocol/job_messages.h"

#include <algorithm>
#include <cstring>
#include <initializer_list>
#include <limits>

namespace truce {
namespace {

// Small enough that sums over all jobs, even in bytes, cannot overflow.
constexpr int64_t kMostFrames = int64_t{1} << 34;
constexpr int64_t kLargestCount = int64_t{1} << 44;
constexpr int64_t kLargestPid = std::numeric_limits<int32_t>::max();

bool AllWithin(int64_t limit, std::initializer_list<int64_t> numbers) {
  return std::ranges::all_of(numbers, [&](int64_t n) { return n >= 0 && n <= limit; });
}

bool Plausible(const LatencyHistogram& latency) {
  return AllWithin(kLargestCount << 8, {latency.total_microseconds}) &&
         std::ranges::all_of(latency.counts,
                             [](int64_t n) { return AllWithin(kLargestCount, {n}); });
}

bool Plausible(const JobUsage& usage) {
  const PagingCounters& counters = usage.counters;
  return usage.protocol == kJobProtocol && AllWithin(kLargestPid, {usage.pager_pid}) &&
         AllWithin(kMostFrames, {usage.resident, usage.compressed, usage.swapped, usage.given}) &&
         AllWithin(kLargestCount, {usage.orders_done, counters.page_ins, counters.page_outs,
                                   counters.reference_faults, counters.swap_writes}) &&
         Plausible(counters.fault_latency) && usage.oldest_access >= kNoTime &&
         usage.own_penalty >= kNoTime;
}

bool Plausible(const ProcessUsage& process) {
  return AllWithin(kLargestPid, {process.pid}) &&
         AllWithin(kMostFrames, {process.resident, process.swapped}) &&
         process.command.back() == '\0';
}

}  // namespace

PagingCounters& PagingCounters::operator+=(const PagingCounters& other) {
  page_ins += other.page_ins;
  page_outs += other.page_outs;
  reference_faults += other.reference_faults;
  swap_writes += other.swap_writes;
  fault_latency += other.fault_latency;
  return *this;
}

std::optional<JobReport> JobReport::Decode(std::span<const std::byte> packet) {
  if (packet.size() < sizeof(JobUsage) || packet.size() > kLargest) return std::nullopt;
  JobReport report;
  std::memcpy(&report.usage, packet.data(), sizeof(JobUsage));
  if (!Plausible(report.usage)) return std::nullopt;
  for (auto rest = packet.subspan(sizeof(JobUsage)); !rest.empty();
       rest = rest.subspan(sizeof(ProcessUsage))) {
    if (rest.size() < sizeof(ProcessUsage)) return std::nullopt;
    ProcessUsage& process = report.processes.emplace_back();
    std::memcpy(&process, rest.data(), sizeof(process));
    if (!Plausible(process)) return std::nullopt;
  }
  return report;
}

std::vector<std::byte> JobReport::Encode() const {
  const auto head = std::as_bytes(std::span(&usage, 1));
  const auto tail =
      std::as_bytes(std::span(processes).first(std::min(processes.size(), kMostProcesses)));
  std::vector<std::byte> packet(head.size() + tail.size());
  std::ranges::copy(tail, std::ranges::copy(head, packet.begin()).out);
  return packet;
}

}  // namespace truce
