// The one interface of all replacement policies, and how to get one by name.
//
// A policy orders keys: opaque numbers for the pages, runs or blocks of its owner. The owner says
// what happens to them and asks which should go. A policy makes no system call and has no lock.

#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace truce {

using PolicyKey = uint64_t;

// The events that can change a policy's choice. Telling it of others does no harm.
struct PolicyInterests {
  enum class References {
    kNone,
    // Only the first reference after each PolicyOwner::ClearReference. Reference faults are enough
    // to report all of these.
    kAfterClearing,
    // As many as the owner can see. The policy never asks for a reference to be cleared.
    kAll,
  };
  References references = References::kNone;
  bool dirtiness = false;
  bool ticks = false;
};

// What a policy asks of its owner, from within Victim, Evict and Tick. The owner may ignore it, and
// must not call the policy back.
class PolicyOwner {
 public:
  // The policy wants to hear of the next use of `key`. An owner of real pages unmaps it.
  virtual void ClearReference(PolicyKey key) = 0;
  // `key` would go if it were clean. The owner may write it out, and then calls SetDirty.
  virtual void ScheduleWrite(PolicyKey /*key*/) {}

 protected:
  ~PolicyOwner() = default;
};

class Policy {
 public:
  virtual ~Policy() = default;

  virtual PolicyInterests interests() const = 0;
  virtual size_t size() const = 0;
  virtual bool Contains(PolicyKey key) const = 0;

  // `key` has become resident: clean, mapped and just used. False, with no effect, if it was
  // resident already.
  virtual bool Enter(PolicyKey key) = 0;
  // These three are false, with no effect, for a key that is not resident.
  virtual bool Reference(PolicyKey key) = 0;
  virtual bool SetDirty(PolicyKey key, bool dirty) = 0;
  // `key` leaves for the owner's own reasons: it was freed, or pinned.
  virtual bool Remove(PolicyKey key) = 0;

  // The key that Evict would take if it came next. Both are empty only if no key is resident.
  virtual std::optional<PolicyKey> Victim() = 0;
  virtual std::optional<PolicyKey> Evict() = 0;

  // A clock interrupt. It may visit every key, and clear every reference.
  virtual void Tick() = 0;
  // How many keys fit, or 0 if that is unknown, as it is at first. Only advice: nothing leaves
  // until the owner calls Evict.
  virtual void SetCapacity(size_t keys) = 0;
};

struct PolicySettings {
  // Outlives the policy. May be null.
  PolicyOwner* owner = nullptr;
  // Whether the owner calls Tick. If not, the policy ticks by itself whenever it has evicted a
  // quarter of its keys, so that references are cleared only while memory is short.
  bool owner_ticks = false;
  // mach and mach25: the part of the keys that is kept inactive.
  double inactive_share = 2.0 / 3;
  // working-set and wsclock: a key unused for more ticks than this is outside the working set.
  int64_t window = 2;
  // random and nru.
  uint64_t seed = 1;
  // opt: NextUses of the keys of all Enter and Reference calls that will succeed. Outlives it.
  std::span<const int64_t> next_uses;
};

// For each of `keys`, the position at which it comes next, or INT64_MAX.
std::vector<int64_t> NextUses(std::span<const PolicyKey> keys);

struct PolicyKind {
  std::string_view name;
  std::unique_ptr<Policy> (*make)(const PolicySettings&);
  // It must know the future, so only the simulator can run it.
  bool offline = false;
};

inline constexpr std::string_view kDefaultPolicy = "mach";

// All of them, the default first.
std::span<const PolicyKind> PolicyKinds();
// Null if there is none of that name. Case does not matter, nor do hyphens and underscores.
const PolicyKind* FindPolicy(std::string_view name);
// Null if there is none of that name, or it is offline.
std::unique_ptr<Policy> MakeLivePolicy(std::string_view name, const PolicySettings& settings = {});
// Why MakeLivePolicy would fail, in one line for a person. Empty if it would not.
std::string WhyNotLivePolicy(std::string_view name);
// "mach, mach25, fifo, ...".
std::string PolicyNames(bool with_offline = false);

}  // namespace truce
