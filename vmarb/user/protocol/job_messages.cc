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

bool Plausible(const UnservedProcess& process) {
  return process.pid >= 0 && process.obstacle <= PagingObstacle::kLast;
}

// Takes `count` items off the front of `bytes`. False if they are not there, or not plausible.
template <typename Item>
bool DecodeList(std::span<const std::byte>& bytes, uint64_t count, std::vector<Item>& items) {
  if (count > JobReport::kMostProcesses || bytes.size() < count * sizeof(Item)) return false;
  items.resize(count);
  for (Item& item : items) {
    std::memcpy(&item, bytes.data(), sizeof(Item));
    bytes = bytes.subspan(sizeof(Item));
  }
  return std::ranges::all_of(items, [](const Item& item) { return Plausible(item); });
}

template <typename Item>
std::span<const Item> CutToLimit(const std::vector<Item>& items) {
  return std::span(items).first(std::min(items.size(), JobReport::kMostProcesses));
}

}  // namespace

std::optional<JobReport> JobReport::Decode(std::span<const std::byte> packet) {
  JobReport report;
  uint64_t served = 0;
  if (packet.size() < sizeof(JobUsage) + sizeof(served)) return std::nullopt;
  std::memcpy(&report.usage, packet.data(), sizeof(JobUsage));
  std::memcpy(&served, &packet[sizeof(JobUsage)], sizeof(served));
  auto rest = packet.subspan(sizeof(JobUsage) + sizeof(served));
  const bool valid = Plausible(report.usage) && DecodeList(rest, served, report.processes) &&
                     DecodeList(rest, rest.size() / sizeof(UnservedProcess), report.unserved) &&
                     rest.empty();
  return valid ? std::optional(std::move(report)) : std::nullopt;
}

std::vector<std::byte> JobReport::Encode() const {
  const uint64_t served = CutToLimit(processes).size();
  std::vector<std::byte> packet;
  for (const std::span<const std::byte> part :
       {std::as_bytes(std::span(&usage, 1)), std::as_bytes(std::span(&served, 1)),
        std::as_bytes(CutToLimit(processes)), std::as_bytes(CutToLimit(unserved))}) {
    packet.insert(packet.end(), part.begin(), part.end());
  }
  return packet;
}

}  // namespace truce
