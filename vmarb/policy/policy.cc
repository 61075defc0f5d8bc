#include "vmarb/policy/policy.h"

#include "vmarb/policy/makers.h"

namespace truce {
namespace {

constexpr PolicyKind kPolicyKinds[] = {
    {"mach", "Mach 3.0: active and inactive queues, with reference faults", MakeMachPolicy},
    {"mach25", "Mach 2.5: the same queues, with reactivation faults", MakeMach25Policy},
    {"fifo", "the page that came first", MakeFifoPolicy},
    {"second-chance", "fifo, but a referenced page goes to the back", MakeSecondChancePolicy},
    {"clock", "second chance, with a hand that goes round", MakeClockPolicy},
    {"random", "any page", MakeRandomPolicy},
    {"nru", "a page not used since the last tick, a clean one if possible", MakeNruPolicy},
    {"lru", "the least recently used page", MakeLruPolicy},
    {"nfu", "the page that was used in the fewest ticks", MakeNfuPolicy},
    {"aging", "nfu, with counts that halve at each tick", MakeAgingPolicy},
    {"working-set", "a page not used within a window of ticks", MakeWorkingSetPolicy},
    {"wsclock", "working set, with a hand that passes dirty pages by", MakeWsClockPolicy},
    {"mru", "the most recently used page: for loops larger than memory", MakeMruPolicy},
    {"s3fifo", "a small queue that sifts out pages used only once", MakeS3FifoPolicy},
    {"opt", "the page whose next use is farthest off", MakeOptPolicy, /*offline=*/true},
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
