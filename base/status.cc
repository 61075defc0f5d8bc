#include "base/status.h"

#include <system_error>

namespace truce {

std::string ErrnoText(int error) { return std::generic_category().message(error); }

}  // namespace truce
