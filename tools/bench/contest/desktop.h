// A browser and a database that were running before the mount, beside a backup or a build.

#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "tools/bench/contest/contest.h"
#include "tools/bench/contest/timeline.h"

namespace truce {

struct DesktopOptions {
  ContestOptions contest;  // The heap is the data of the browser's page.
  Bytes database;
  // Each is tar, rsync or build, or several of these with + between them, which run together.
  std::vector<std::string> jobs;
  Bytes input;  // What is backed up: a tenth in small files from `headers`, the rest in large ones.
  std::filesystem::path headers;
  Bursts bursts;
  Duration penalty;  // For the entrant that adopts.
};

absl::StatusOr<Report> RunDesktop(const Testbed& testbed, const DesktopOptions& options);

}  // namespace truce
