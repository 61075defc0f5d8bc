#include "vmarb/policy/policy.h"

#include "vmarb/policy/makers.h"

namespace truce {
namespace {

constexpr PolicyKind kPolicyKinds[] = {
    {"mach", MakeMachPolicy},
    {"mach25", MakeMach25Policy},
    {"fifo", MakeFifoPolicy},
    {"second-chance", MakeSecondChancePolicy},
    {"clock", MakeClockPolicy},
    {"random", MakeRandomPolicy},
    {"nru", MakeNruPolicy},
    {"lru", MakeLruPolicy},
    {"nfu", MakeNfuPolicy},
    {"aging", MakeAgingPolicy},
    {"working-set", MakeWorkingSetPolicy},
    {"wsclock", MakeWsClockPolicy},
    {"mru", MakeMruPolicy},
    {"s3fifo", MakeS3FifoPolicy},
    {"opt", MakeOptPolicy, /*offline=*/true},
};

std::string PlainSpelling(std::string_view name) {
  std::string plain;
  for (const char c : name) {
    if (c != '-' && c != '_') plain += c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  }
  return plain;
}

}  // namespace

std::span<const PolicyKind> PolicyKinds() { return kPolicyKinds; }

const PolicyKind* FindPolicy(std::string_view name) {
  const std::string wanted = PlainSpelling(name);
  for (const PolicyKind& kind : kPolicyKinds) {
    if (PlainSpelling(kind.name) == wanted) return &kind;
  }
  return nullptr;
}

std::unique_ptr<Policy> MakeLivePolicy(std::string_view name, const PolicySettings& settings) {
  const PolicyKind* kind = FindPolicy(name);
  return kind == nullptr || kind->offline ? nullptr : kind->make(settings);
}

std::string WhyNotLivePolicy(std::string_view name) {
  const PolicyKind* kind = FindPolicy(name);
  if (kind != nullptr && !kind->offline) return "";
  const std::string quoted = '"' + std::string(name) + '"';
  const std::string cause =
      kind == nullptr ? "there is no policy " + quoted
                      : "policy " + quoted + " must know the future, so only truce sim can run it";
  return cause + "; choose from " + PolicyNames();
}

std::string PolicyNames(bool with_offline) {
  std::string names;
  for (const PolicyKind& kind : kPolicyKinds) {
    if (kind.offline && !with_offline) continue;
    names.append(names.empty() ? "" : ", ").append(kind.name);
  }
  return names;
}

}  // namespace truce
