// One function for each policy, each in the file of its name. Others use FindPolicy.

#pragma once

#include "vmarb/policy/policy.h"

namespace truce {

std::unique_ptr<Policy> MakeAgingPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeClockPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeFifoPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeLruPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeMachPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeMach25Policy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeMruPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeNfuPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeNruPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeOptPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeRandomPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeS3FifoPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeSecondChancePolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeWorkingSetPolicy(const PolicySettings& settings);
std::unique_ptr<Policy> MakeWsClockPolicy(const PolicySettings& settings);

}  // namespace truce
