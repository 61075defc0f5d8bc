#pragma once

#include <string_view>

#include "base/units.h"

namespace truce {

// A process's RssAnon, from the text of its /proc/PID/statm. Zero for any other text.
Frames AnonymousFrames(std::string_view statm);

}  // namespace truce
