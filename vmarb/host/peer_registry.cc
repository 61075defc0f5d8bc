#include "vmarb/host/peer_registry.h"

#include <fcntl.h>

#include <algorithm>
#include <map>
#include <random>

namespace truce {
namespace {

// A figure of N frames is a lock of N + 1 bytes at the start of its field.
constexpr int64_t kFieldLength = int64_t{1} << 34;
constexpr int64_t kSlotLength = 2 * kFieldLength;
constexpr int64_t kSlots = int64_t{1} << 27;

}  // namespace

PeerRegistry::PeerRegistry(const std::filesystem::path& file)
    : file_(open(file.c_str(), O_RDONLY | O_CLOEXEC)),
      slot_start_(std::random_device()() % kSlots * kSlotLength) {}

void PeerRegistry::Publish(const DaemonMemory& own) {
  int64_t start = slot_start_;
  for (const Frames figure : {own.anonymous, own.kernel_copies}) {
    const int64_t length = std::clamp<int64_t>(figure.count() + 1, 1, kFieldLength - 1);
    Lock(F_RDLCK, start, length);
    Lock(F_UNLCK, start + length, kFieldLength - length);
    start += kFieldLength;
  }
}

void PeerRegistry::Withdraw() { Lock(F_UNLCK, slot_start_, kSlotLength); }

std::vector<DaemonMemory> PeerRegistry::Peers() const {
  std::map<int64_t, DaemonMemory> by_slot;
  // F_OFD_GETLK returns an arbitrary one of the locks in a range, so search both sides of it next.
  std::vector<std::pair<int64_t, int64_t>> unsearched = {{0, kSlots * kSlotLength}};
  for (size_t found = 0; !unsearched.empty() && found < 2 * kMostPeers;) {
    const auto [start, end] = unsearched.back();
    unsearched.pop_back();
    struct flock lock = {
        .l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = start, .l_len = end - start};
    if (start >= end || fcntl(file_.get(), F_OFD_GETLK, &lock) != 0) continue;
    if (lock.l_type == F_UNLCK) continue;
    ++found;
    unsearched.emplace_back(start, lock.l_start);
    if (lock.l_len > 0) unsearched.emplace_back(lock.l_start + lock.l_len, end);
    if (lock.l_start % kFieldLength != 0 || lock.l_len == 0 || lock.l_len >= kFieldLength) continue;
    DaemonMemory& peer = by_slot[lock.l_start / kSlotLength];
    (lock.l_start % kSlotLength == 0 ? peer.anonymous : peer.kernel_copies) =
        Frames(lock.l_len - 1);
  }
  std::vector<DaemonMemory> peers;
  peers.reserve(by_slot.size());
  for (const auto& [slot, peer] : by_slot) peers.push_back(peer);
  return peers;
}

void PeerRegistry::Lock(int type, int64_t start, int64_t length) const {
  struct flock lock = {.l_type = static_cast<int16_t>(type),
                       .l_whence = SEEK_SET,
                       .l_start = start,
                       .l_len = length};
  fcntl(file_.get(), F_OFD_SETLK, &lock);
}

}  // namespace truce
