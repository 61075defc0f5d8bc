// Holds a volume's records against each other and against its blocks.

#pragma once

#include "fs/store/volume/data_file.h"
#include "fs/store/volume/fsck.h"
#include "fs/store/volume/index.h"

namespace truce::volume {

struct Findings {
  FsckReport report;
  Batch mends;  // Carries out every remedy in the report.
};

// Changes nothing. A record that cannot be read counts as missing.
Findings Audit(Index& index, DataFile& data);

}  // namespace truce::volume
