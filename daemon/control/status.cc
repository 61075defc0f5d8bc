#include "daemon/control/status.h"

#include <nlohmann/json.hpp>

template <>
struct nlohmann::adl_serializer<truce::Bytes> {
  static void to_json(json& out, truce::Bytes size) { out = size.count(); }
  static void from_json(const json& in, truce::Bytes& size) {
    size = truce::Bytes(in.get<int64_t>());
  }
};

// In seconds. JSON has no infinity, so that is null.
template <>
struct nlohmann::adl_serializer<truce::Duration> {
  static void to_json(json& out, truce::Duration time) {
    constexpr truce::Duration kSecond = std::chrono::seconds(1);
    if (time == truce::kForever) return;
    out = (time % kSecond).count() == 0 ? json(time / kSecond) : json(truce::ToSeconds(time));
  }
  static void from_json(const json& in, truce::Duration& time) {
    using Seconds = std::chrono::duration<double>;
    time = in.is_null() ? truce::kForever
                        : std::chrono::round<truce::Duration>(Seconds(in.get<double>()));
  }
};

template <typename T>
struct nlohmann::adl_serializer<std::optional<T>> {
  static void to_json(json& out, const std::optional<T>& value) {
    if (value) out = *value;
  }
  static void from_json(const json& in, std::optional<T>& value) {
    value = in.is_null() ? std::nullopt : std::optional(in.get<T>());
  }
};

namespace truce {

// With defaults, so that a daemon of an earlier release, which lacks some fields, is understood.
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(LatencyHistogram, counts, total_microseconds)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(FilePoolStatus, resident_bytes, dirty_bytes, hits,
                                                misses, asks, granted, oldest_age_seconds,
                                                store_read_latency, store_write_latency)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(VmPoolStatus, resident_bytes, compressed_bytes,
                                                swapped_bytes, page_ins, page_outs, swap_writes,
                                                reference_faults, asks, granted, oldest_age_seconds,
                                                oldest_penalty_seconds, fault_latency, swap_error,
                                                lending_obstacle)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(ProcessStatus, pid, uid, command, resident_bytes,
                                                swapped_bytes, held_back, backend, reason,
                                                penalty_seconds)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(RuleStatus, rule, source, uid, penalty_seconds)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(MachineStatus, cgroup, limit_bytes, programs_bytes,
                                                kernel_bytes, other_daemons_bytes, reserve_bytes)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(MountStatus, mountpoint, store)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(DaemonStatus, pid, mountpoint, store, mounts,
                                                swap_dir, metrics_address, budget_bytes,
                                                penalty_seconds, fixed_cache_bytes, free_bytes,
                                                overhead_bytes, file, vm, processes,
                                                automatic_budget, machine, rules, open_to_others,
                                                group)

std::string ToJson(const DaemonStatus& status) {
  // Paths and commands need not be UTF-8.
  return nlohmann::json(status).dump(2, ' ', /*ensure_ascii=*/false,
                                     nlohmann::json::error_handler_t::replace);
}

absl::StatusOr<DaemonStatus> FetchStatus(const ControlClient& client) {
  TRUCE_ASSIGN_OR_RETURN(const std::string text, client.StatusJson());
  try {
    return nlohmann::json::parse(text).get<DaemonStatus>();
  } catch (const nlohmann::json::exception& error) {
    return Error("cannot read the daemon's status ({}); is it of another version?", error.what());
  }
}

}  // namespace truce
