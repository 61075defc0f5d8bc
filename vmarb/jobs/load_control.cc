#include "vmarb/jobs/load_control.h"

#include <algorithm>
#include <tuple>
#include <vector>

namespace truce {

void ControlLoad(std::span<JobLoad* const> jobs, bool overcommitted, Instant now) {
  std::vector<JobLoad*> contenders;
  for (JobLoad* job : jobs) {
    const bool turn_has_come = job->held_back && now - job->since >= kLongestHold;
    if (turn_has_come) {
      job->held_back = false;
      job->since = now;
    }
    if (turn_has_come || (!job->held_back && job->recent_page_ins >= kThrashing)) {
      contenders.push_back(job);
    }
  }
  if (!overcommitted || contenders.size() < 2) return;

  // Among jobs with the same penalty, hold back the one that has run the longest.
  JobLoad* least_preferred = *std::ranges::min_element(
      contenders, {}, [](const JobLoad* job) { return std::tie(job->penalty, job->since); });
  if (now - least_preferred->since < kShortestRun) return;
  least_preferred->held_back = true;
  least_preferred->since = now;
}

}  // namespace truce
