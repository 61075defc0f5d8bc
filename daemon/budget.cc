#include "daemon/budget.h"

#include <absl/strings/numbers.h>

#include <algorithm>
#include <cmath>

#include "base/unit_text.h"
#include "vmarb/host/memory_scope.h"

namespace truce {
namespace {

absl::StatusOr<Frames> ParseShare(const std::string& text, Bytes usable) {
  if (!text.ends_with('%')) {
    TRUCE_ASSIGN_OR_RETURN(const Bytes size, ParseSize(text));
    return ToFrames(size);
  }
  double percent = 0;
  if (!absl::SimpleAtod(text.substr(0, text.size() - 1), &percent) ||
      !(percent > 0 && percent <= 100)) {
    return Error("{:?} is not a share of memory; write one such as 25%", text);
  }
  return ToFrames(Bytes(std::llround(static_cast<double>(usable.count()) * percent / 100)));
}

absl::Status Assign(BudgetSettings& settings, const std::string& key, const std::string& value,
                    Bytes usable) {
  if (key == "memory") {
    settings.automatic = value == "auto";
    if (settings.automatic) return absl::OkStatus();
    TRUCE_ASSIGN_OR_RETURN(settings.budget, ParseShare(value, usable));
  } else if (key == "penalty") {
    TRUCE_ASSIGN_OR_RETURN(settings.penalty, ParseDuration(value));
  } else if (key == "fixed-cache" && value == "off") {
    settings.fixed_cache.reset();
  } else if (key == "fixed-cache") {
    TRUCE_ASSIGN_OR_RETURN(settings.fixed_cache, ParseShare(value, usable));
  }
  return absl::OkStatus();
}

absl::Status CheckBudgetSize(Bytes budget) {
  if (budget >= kSmallestBudget) return absl::OkStatus();
  return Error("a budget of {} is too small to work; give at least {}", FormatSize(budget),
               FormatSize(kSmallestBudget));
}

absl::Status CheckFixedCache(const BudgetSettings& settings) {
  if (!settings.fixed_cache) return absl::OkStatus();
  const Bytes budget = ToBytes(settings.budget);
  const Bytes cache = ToBytes(*settings.fixed_cache);
  const Bytes largest = budget - kSmallestBudget / 2;
  if (cache < kSmallestFixedCache || cache > largest) {
    return Error("a fixed cache of {} does not suit a budget of {}; give between {} and {}",
                 FormatSize(cache), FormatSize(budget), FormatSize(kSmallestFixedCache),
                 FormatSize(largest));
  }
  return absl::OkStatus();
}

// A fixed split needs a size to split, so there "auto" stands for half of the memory.
Frames AutomaticBudget(const BudgetSettings& settings, Bytes usable) {
  const Bytes size = settings.follows_host() ? usable : usable / 2;
  return ToFrames(std::max(MiB(size.count() >> 20), kSmallestBudget));
}

}  // namespace

Bytes UsableMemory(const std::filesystem::path& root) {
  return MemoryScope::All(root).back().limit();
}

BudgetSettings DefaultBudget(Bytes usable) {
  BudgetSettings settings = {.automatic = true};
  settings.budget = AutomaticBudget(settings, usable);
  return settings;
}

absl::StatusOr<BudgetSettings> Amend(BudgetSettings budget, const Settings& changes, Bytes usable) {
  for (const std::string& key : changes.Keys()) {
    const absl::Status status = Assign(budget, key, *changes.Get(key), usable);
    if (!status.ok()) return changes.WithOrigin(key, Error("{}: {}", key, MessageOf(status)));
  }
  if (budget.automatic) budget.budget = AutomaticBudget(budget, usable);
  TRUCE_RETURN_IF_ERROR(changes.WithOrigin("memory", CheckBudgetSize(ToBytes(budget.budget))));
  TRUCE_RETURN_IF_ERROR(changes.WithOrigin("fixed-cache", CheckFixedCache(budget)));
  return budget;
}

std::string Describe(const BudgetSettings& settings) {
  const std::string split = settings.fixed_cache
                                ? "fixed cache " + FormatSize(ToBytes(*settings.fixed_cache))
                                : "penalty " + FormatDuration(settings.penalty);
  const std::string size = settings.follows_host() ? "auto" : FormatSize(ToBytes(settings.budget));
  return fmt::format("memory {}, {}", size, split);
}

}  // namespace truce
