// What `truce top` shows, as lines of text.

#pragma once

#include <vector>

#include "daemon/control/status.h"
#include "tools/text/screen.h"

namespace truce {

struct TopSample {
  DaemonStatus status;
  Instant when;
};

enum class ProcessOrder { kByResident, kBySwapped };

// Rates are those from `before` to `now`. A narrow view has more lines and fewer columns.
std::vector<ScreenLine> TopView(const TopSample& before, const TopSample& now, ProcessOrder order,
                                int width);

}  // namespace truce
