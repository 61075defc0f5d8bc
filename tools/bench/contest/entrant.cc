#include "tools/bench/contest/entrant.h"

#include <array>

#include "base/unit_text.h"

namespace truce {

std::string Entrant::key() const {
  constexpr std::array kKeys = {"outside", "truce",      "auto",   "unprivileged", "adopted",
                                "linux",   "swappiness", "capped", "high",         "low"};
  return kKeys[static_cast<size_t>(kind)];
}

std::string Entrant::name() const {
  switch (kind) {
    case Kind::kOutside:
      return "Outside truce run";
    case Kind::kTruce:
      return fixed_cache ? "Truce, fixed cache " + FormatSize(*fixed_cache)
                         : "Truce, penalty " + FormatDuration(penalty);
    case Kind::kAutomatic:
      return "Truce, no flags";
    case Kind::kUnprivileged:
      return "Truce, ordinary user";
    case Kind::kAdopted:
      return "Truce, adopted at " + FormatDuration(penalty);
    case Kind::kLinux:
      return "Linux default";
    case Kind::kSwappiness:
      return "Linux, swappiness 1";
    case Kind::kCapped:
      return "Linux, job capped";
    case Kind::kHigh:
      return "Linux, memory.high";
    case Kind::kLow:
      return "Linux, memory.low";
  }
  return "";
}

bool Entrant::RunsInCgroupVersion(int version) const {
  return version == 1 ? kind != Kind::kHigh && kind != Kind::kLow : kind != Kind::kSwappiness;
}

Record Entrant::Identity(const std::string& heading) const {
  Field penalty_field = {"penalty_seconds", ""};
  if (kind == Kind::kTruce || kind == Kind::kAdopted) penalty_field.value = penalty;
  return {{"name", heading, name()}, {"contender", "", key()}, penalty_field};
}

}  // namespace truce
