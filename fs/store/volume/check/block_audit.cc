#include "fs/store/volume/check/block_audit.h"

#include <numeric>

namespace truce::volume {

bool BlockAudit::Claim(const Chunk& chunk) {
  std::vector<int64_t> addresses;
  for (const Block& block : chunk.blocks) addresses.push_back(block.address);
  return ClaimAll(addresses);
}

void BlockAudit::Repair(Batch& repairs) {
  for (const Run& run : garbage_) {
    std::vector<int64_t> addresses(run.count);
    std::iota(addresses.begin(), addresses.end(), run.first);
    if (!ClaimAll(addresses)) repairs.Delete(Key(Table::kGarbage, run.first));
  }
  for (const auto& [number, zone] : recorded_) {
    if (taken_[number].none()) repairs.Delete(Key(Table::kZone, number));
  }
  for (const auto& [number, zone] : taken_) {
    if (zone.none() || recorded_[number] == zone) continue;
    repairs.Put(Key(Table::kZone, number), EncodeZone(zone));
  }
}

bool BlockAudit::ClaimAll(const std::vector<int64_t>& addresses) {
  const auto bit = [this](int64_t address) {
    return taken_[address / kBlocksPerZone][address % kBlocksPerZone];
  };
  for (const int64_t address : addresses) {
    if (bit(address)) return false;
  }
  for (const int64_t address : addresses) bit(address) = true;
  return true;
}

}  // namespace truce::volume
