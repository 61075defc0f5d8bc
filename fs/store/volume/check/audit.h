// Checks that a volume's records agree with each other and with its blocks.

#pragma once

#include "fs/store/volume/check/fsck.h"
#include "fs/store/volume/disk/data_file.h"
#include "fs/store/volume/index/index.h"

namespace truce::volume {

struct Findings {
  FsckReport report;
  Batch repairs;  // Carries out every remedy in the report.
};

// Changes nothing. A record that cannot be read counts as missing.
Findings Audit(Index& index, DataFile& data);

}  // namespace truce::volume
