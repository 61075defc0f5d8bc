#include "fs/store/file_time.h"

#include <sys/mman.h>
#include <sys/stat.h>

namespace truce {

// Before Linux 6.13, file times come from the coarse clock. Since then they are finer where needed,
// and never earlier than the last fine-grained time that any file was given. No clock reports that,
// so touch a file to find out.
timespec FileTimeNow() {
  static const int probe = memfd_create("truce-clock", MFD_CLOEXEC);
  struct stat touched {};
  if (futimens(probe, nullptr) == 0 && fstat(probe, &touched) == 0) return touched.st_ctim;
  timespec now{};
  clock_gettime(CLOCK_REALTIME_COARSE, &now);
  return now;
}

}  // namespace truce
