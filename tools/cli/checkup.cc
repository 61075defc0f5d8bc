#include "tools/cli/checkup.h"

#include <sys/utsname.h>
#include <unistd.h>

#include <set>

#include "base/capability.h"
#include "base/subprocess.h"
#include "base/unnamed_file.h"
#include "daemon/control/status.h"
#include "daemon/plan.h"
#include "daemon/preflight.h"
#include "fs/store/file_io.h"
#include "tools/cli/budget_checkup.h"
#include "tools/cli/job_launch.h"
#include "vmarb/user/protocol/userfault.h"

namespace truce {
namespace {

using Grade = Finding::Grade;

constexpr std::pair kOldestKernelForJobs = {6, 8};

Finding ExamineFuse() {
  const absl::Status status = CheckFuse();
  if (!status.ok()) return FindingOf(Grade::kFailure, "FUSE", status, "");
  return {Grade::kFine, "FUSE", "/dev/fuse opens"};
}

Finding ExamineMounting() {
  if (HasCapability(CAP_SYS_ADMIN)) return {Grade::kFine, "mounting", "this user may mount"};
  if (geteuid() == 0) {
    return {Grade::kFailure, "mounting", "root lacks CAP_SYS_ADMIN here",
            "give the container that capability"};
  }
  const Argv test = {"sh", "-c", R"sh(test -u "$(command -v fusermount3)")sh"};
  if (RunProcess(test, ControlClient::kDefaultTimeout).ok()) {
    return {Grade::kFine, "mounting", "this user mounts through fusermount3"};
  }
  return {Grade::kFailure, "mounting", "there is no setuid fusermount3 in PATH",
          "install the package fuse3, or mount as root"};
}

Finding ExamineKernel() {
  utsname names{};
  uname(&names);
  std::pair version = {0, 0};
  std::sscanf(names.release, "%d.%d", &version.first, &version.second);
  // Without the privilege to try the features, there is only the version to go by.
  absl::Status support = CheckUserfaultSupport();
  if (!support.ok() && !HasCapability(CAP_SYS_PTRACE)) {
    support = version >= kOldestKernelForJobs
                  ? absl::OkStatus()
                  : Error("cannot manage memory: Linux {} is too old", names.release);
  }
  if (support.ok()) {
    return {Grade::kFine, "kernel",
            fmt::format(R"(Linux {} suits the user-level pager)", names.release)};
  }
  Finding finding = FindingOf(Grade::kWarning, "kernel", support,
                              "boot Linux 6.8 or later, with userfaultfd and 4 KiB pages");
  finding.fact += R"(; the filesystem still works, but "truce run --pager user" does not)";
  return finding;
}

Finding ExaminePaging() {
  if (HasCapability(CAP_SYS_PTRACE)) {
    return {Grade::kFine, "paging", "this user's mounts may manage programs"};
  }
  return {
      Grade::kWarning, "paging",
      R"(without CAP_SYS_PTRACE, this user's own mounts protect programs, but cannot page them)",
      "mount as root, with a --group that this user is in"};
}

Finding ExamineHelpers() {
  const absl::StatusOr<std::filesystem::path> directory = FindHelpers();
  if (directory.ok()) return {Grade::kFine, "agent", "found in " + directory->string()};
  return FindingOf(Grade::kFailure, "agent", directory.status(),
                   "install again, and keep lib/truce beside bin");
}

// Tests direct I/O on an unnamed temporary file, with the same check that the stores use.
Finding ExamineDirectIo(const std::string& subject, const std::string& directory) {
  Handle probe;
  probe.fd = OpenUnnamedFile(directory);
  if (!probe.fd.valid()) {
    const std::string cause = ErrnoText(errno);
    return {Grade::kWarning, subject,
            fmt::format("cannot try direct I/O in {}: {}", directory, cause),
            "if it is meant to be written, make it writable, or run this as its owner"};
  }
  if (FilesystemKindOf(probe.fd.get()) == FilesystemKind::kMemory) {
    return {Grade::kWarning, subject, directory + " is held in RAM, outside the budget",
            "choose a directory on a disk"};
  }
  BypassCache(probe);
  if (probe.direct) return {Grade::kFine, subject, directory + " has direct I/O"};
  return {Grade::kWarning, subject,
          directory + " has no direct I/O, so its data passes through the kernel's cache",
          "for full speed, put it on a filesystem such as ext4 or XFS"};
}

Finding ExamineStore(const MountTable& table, const std::string& name) {
  const StoreLocation store = StoreLocation::Parse(name);
  std::filesystem::path directory = table.Resolve(store.path);
  std::error_code error;
  // A volume is made on first use.
  if (store.kind == StoreLocation::Kind::kVolume && !exists(directory, error)) {
    directory = directory.parent_path();
  }
  if (store.path.empty() || !is_directory(directory, error)) {
    return {Grade::kFailure, "store", fmt::format("there is no directory for the store {:?}", name),
            "make it with mkdir, or name another"};
  }
  return ExamineDirectIo("store", directory);
}

Finding ExamineSwap(const MountTable& table, const std::string& name, Grade if_unfit) {
  const std::filesystem::path directory = table.Resolve(name);
  const absl::Status fit = CheckSwapDirectory(table, directory);
  if (fit.ok()) return ExamineDirectIo("swap", directory);
  return FindingOf(if_unfit, "swap", fit, "make it, or mount with another --swap-dir");
}

// Also adds the mount's store and swap directory to the sets to examine. If the mount's daemon
// answers, `of_budget` gets the findings about its budget.
Finding ExamineMount(const MountEntry& mount, std::set<std::string>& stores,
                     std::set<std::string>& swap_directories, std::vector<Finding>& of_budget) {
  const std::string name = mount.mountpoint;
  if (ProbeMount(mount) == MountHealth::kDead) {
    return {Grade::kFailure, "mount", name + " is dead: its daemon is gone",
            fmt::format(R"(mount it again, or run "truce unmount {}")", ShellQuote(name))};
  }
  const absl::StatusOr<DaemonStatus> status = FetchStatus(ControlClient(mount));
  if (absl::IsDeadlineExceeded(status.status())) {
    return {Grade::kFailure, "mount", "the daemon of " + name + " gives no answer",
            R"(if "ps -C truce -o pid,stat,args" shows it as stopped (T), send it SIGCONT)"};
  }
  if (!status.ok()) {
    return {Grade::kWarning, "mount", fmt::format("{}: {}", name, MessageOf(status.status())),
            "run this as root, where the mount was made"};
  }
  of_budget = ExamineBudget(*status);
  stores.insert(status->store);
  swap_directories.insert(status->swap_dir);
  if (status->vm.swap_error) {
    return {Grade::kFailure, "mount",
            fmt::format("{} cannot page out: {}", name, *status->vm.swap_error),
            "make room in " + status->swap_dir};
  }
  return {Grade::kFine, "mount", fmt::format("{} is served by process {}", name, status->pid)};
}

}  // namespace

Finding FindingOf(Grade grade, std::string subject, const absl::Status& error, std::string fix) {
  const std::string message(MessageOf(error));
  const size_t split = message.rfind("; ");
  if (split != std::string::npos) fix = message.substr(split + 2);
  return {grade, std::move(subject), message.substr(0, split), std::move(fix)};
}

std::vector<Finding> RunCheckup(const CheckupScope& scope) {
  std::vector<Finding> findings = {ExamineFuse(),   ExamineMounting(),   ExamineKernel(),
                                   ExaminePaging(), ExamineSystemSwap(), ExamineHelpers()};
  const absl::StatusOr<MountTable> table = MountTable::Read();
  if (!table.ok()) {
    findings.push_back(FindingOf(Grade::kFailure, "mount", table.status(), "mount /proc"));
    return findings;
  }
  std::vector<MountEntry> mounts = table->TruceMounts();
  std::set<std::string> stores;
  std::set<std::string> swap_directories;
  if (scope.path) {
    const absl::StatusOr<MountEntry> named = FindMount(*scope.path);
    if (named.ok()) mounts = {*named};
    if (!named.ok()) stores.insert(*scope.path);
  }
  for (const MountEntry& mount : mounts) {
    std::vector<Finding> of_budget;
    findings.push_back(ExamineMount(mount, stores, swap_directories, of_budget));
    findings.insert(findings.end(), of_budget.begin(), of_budget.end());
  }
  for (const std::string& store : stores) findings.push_back(ExamineStore(*table, store));
  if (scope.swap_directory || swap_directories.empty()) {
    swap_directories.insert(scope.swap_directory.value_or(kDefaultSwapDirectory));
  }
  for (const std::string& directory : swap_directories) {
    // An unusable directory that the user chose makes the mount fail. An unusable default makes
    // only `truce run` fail.
    const Grade if_unfit = directory == scope.swap_directory ? Grade::kFailure : Grade::kWarning;
    findings.push_back(ExamineSwap(*table, directory, if_unfit));
  }
  return findings;
}

}  // namespace truce
