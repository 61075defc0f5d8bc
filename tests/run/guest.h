// What the scenarios of truce-guest share.

#pragma once

#include <sys/types.h>

#include <map>
#include <string>

#include "tests/run/torture_region.h"

namespace truce::torture {

inline constexpr size_t kHeapPages = 8192;
inline constexpr Stamp kRandom = 1;

// Filled before the scenario, and checked after it.
extern Region heap;

struct Scenario {
  void (*run)();
  Stamp content = kRandom;
  bool paged_out_first = true;
};

void Say(const char* line);
void AwaitPagedOut();
void CheckAndBePagedAgain();
void AwaitSuccess(pid_t child);
// Says "ready", and then checks the heap once for each line of input.
void Hold();

// Those in which the program could notice the agent.
std::map<std::string, Scenario> ScenariosAboutTheAgent();

}  // namespace truce::torture
