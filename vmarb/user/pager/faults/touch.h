#pragma once

namespace truce {

// What a fault found.
enum class Touch {
  kFirst,           // A page that was never used, or was emptied.
  kReferenceFault,  // One that was unmapped, but still whole and in RAM.
  kPageIn,          // One that was compressed or in swap, or came from the program's own pager.
};

}  // namespace truce
