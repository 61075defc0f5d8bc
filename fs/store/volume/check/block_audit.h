// The part of an audit that accounts for the blocks of the data file.

#pragma once

#include <map>
#include <vector>

#include "fs/store/volume/disk/data_file.h"
#include "fs/store/volume/format/format.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

class BlockAudit {
 public:
  // Takes the chunk's blocks. False, taking none, if one of them is taken already.
  bool Claim(const Chunk& chunk);
  void NoteGarbage(Run run) { garbage_.push_back(run); }
  void NoteZone(int64_t number, const Zone& zone) { recorded_[number] = zone; }

  // Call it last. Adds what makes the garbage and the zones agree with the claims.
  void Repair(Batch& repairs);

 private:
  bool ClaimAll(const std::vector<int64_t>& addresses);

  std::map<int64_t, Zone> taken_;
  std::map<int64_t, Zone> recorded_;
  std::vector<Run> garbage_;
};

}  // namespace truce::volume
