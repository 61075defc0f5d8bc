// What the daemon reads from its user and its machine: budgets, cgroups and the mount table.

#include <sys/sysmacros.h>

#include "daemon/budget.h"
#include "daemon/control/mount_table.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

absl::StatusOr<BudgetSettings> Amended(const Argv& assignments) {
  TRUCE_ASSIGN_OR_RETURN(const Settings changes, Settings::Parse(assignments));
  return Amend(DefaultBudget(GiB(8)), changes, GiB(8));
}

TEST(Budget, IsAutomaticWithAPenaltyOfTwentyMinutesByDefault) {
  EXPECT_EQ(Describe(DefaultBudget(GiB(8))), "memory auto, penalty 20m");
  EXPECT_EQ(DefaultBudget(GiB(8)).budget, ToFrames(GiB(8)));
  EXPECT_EQ(DefaultBudget(MiB(10)).budget, ToFrames(kSmallestBudget));
}

TEST(Budget, TakesSizesSharesAndTimes) {
  EXPECT_EQ(Describe(*Amended({"memory=25%", "penalty=inf"})), "memory 2 GiB, penalty inf");
  EXPECT_EQ(Describe(*Amended({"fixed-cache=1G"})), "memory 4 GiB, fixed cache 1 GiB");
  EXPECT_EQ(Amended({"fixed-cache=1G", "fixed-cache=off"})->fixed_cache, std::nullopt);
}

TEST(Budget, FollowsTheHostAgainWhenASizeOrAFixedSplitIsTakenBack) {
  const BudgetSettings sized = *Amended({"memory=1G"});
  EXPECT_FALSE(sized.follows_host());
  EXPECT_TRUE(Amend(sized, *Settings::Parse(Argv{"memory=auto"}), GiB(8))->follows_host());
  const BudgetSettings split = *Amended({"fixed-cache=1G"});
  EXPECT_FALSE(split.follows_host());
  EXPECT_TRUE(Amend(split, *Settings::Parse(Argv{"fixed-cache=off"}), GiB(8))->follows_host());
}

TEST(Budget, JudgesTheResultNotEachStep) {
  EXPECT_OK(Amended({"fixed-cache=6G", "memory=7G"}));
  EXPECT_FALSE(Amended({"fixed-cache=1G", "memory=1G"}).ok());
}

TEST(Budget, RefusesWhatCannotWork) {
  for (const char* bad : {"memory=15M", "memory=0%", "memory=101%", "memory=nan%",
                          "memory=", "memory", "fixed-cache=1M", "penalty=-1", ""}) {
    EXPECT_FALSE(Amended({bad}).ok()) << bad;
  }
}

TEST(UsableMemory, IsTheTightestLimitOfAVersion2CgroupAndItsAncestors) {
  const TempDir root;
  WriteFile(root.MakeDir("proc/self") / "cgroup", "0::/a/b\n");
  const Bytes machine = UsableMemory(root.path());
  EXPECT_GT(machine, MiB(200));
  WriteFile(root.MakeDir("sys/fs/cgroup/a/b") / "memory.max", "max\n");
  EXPECT_EQ(UsableMemory(root.path()), machine);
  WriteFile(root / "sys/fs/cgroup/a/memory.max", "209715200\n");
  EXPECT_EQ(UsableMemory(root.path()), MiB(200));
  WriteFile(root / "sys/fs/cgroup/a/b/memory.high", "104857600\n");
  EXPECT_EQ(UsableMemory(root.path()), MiB(100));
}

TEST(UsableMemory, FindsAVersion1LimitAtTheTopOfAContainersHierarchy) {
  const TempDir root;
  WriteFile(root.MakeDir("proc/self") / "cgroup", "5:cpu:/x\n4:memory:/docker/1\n0::/\n");
  WriteFile(root.MakeDir("sys/fs/cgroup/memory") / "memory.limit_in_bytes", "104857600\n");
  EXPECT_EQ(UsableMemory(root.path()), MiB(100));
}

const MountTable kTable(
    "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "2 1 0:40 / /m/a\\040b rw shared:1 - fuse.truce /my\\040data rw,user_id=7,group_id=8\n"
    "3 2 0:41 / /m/a\\040b/sub rw - tmpfs none rw\n"
    "4 1 0:42 / /m/c rw - fuse.truce /data rw,user_id=0,group_id=0\n"
    "5 4 0:43 / /m/c rw - tmpfs none rw\n"
    "not a mount\n");

TEST(MountTable, ReadsNamesWithSpacesAndTheOwner) {
  const MountEntry mount = kTable.TruceMounts().at(0);
  EXPECT_EQ(mount.mountpoint, "/m/a b");
  EXPECT_EQ(mount.source, "/my data");
  EXPECT_EQ(mount.device, makedev(0, 40));
  EXPECT_EQ(mount.owner, 7);
}

TEST(MountTable, APathBelongsToTheDeepestAndTopmostMount) {
  EXPECT_EQ(kTable.Holding("/m/a b/file")->type, "fuse.truce");
  EXPECT_EQ(kTable.Holding("/m/a b/sub/file")->type, "tmpfs");
  EXPECT_EQ(kTable.Holding("/m/a bc")->type, "ext4");
  EXPECT_EQ(kTable.Holding("/m/c")->type, "tmpfs");
}

TEST(MountTable, AMountThatIsCoveredHoldsNothing) {
  const MountTable table(
      "1 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
      "2 1 0:40 / /home/usb rw - vfat /dev/sdb1 rw\n"
      "3 1 0:41 / /home rw,nosuid - fuse.truce /home rw\n");
  EXPECT_TRUE(table.IsOnTruce("/home/usb/file"));
  EXPECT_TRUE(table.VisibleBelow("/home").empty());
  EXPECT_TRUE(table.Holding("/home")->HasFlag("nosuid"));
  EXPECT_EQ(table.HoldingBeneathTruce("/home")->type, "ext4");
}

TEST(MountTable, ResolvesLinksBeforeDotsAndEndsInALoop) {
  const TempDir dir;
  dir.MakeDir("real/deep");
  fs::create_symlink("real/deep", dir / "relative");
  fs::create_symlink(dir / "relative", dir / "absolute");
  fs::create_symlink("loop", dir / "loop");
  EXPECT_EQ(kTable.Resolve(dir / "absolute/.././missing/"), dir / "real/missing");
  EXPECT_EQ(kTable.Resolve(dir / "loop"), dir / "loop");
  EXPECT_EQ(kTable.Resolve("."), fs::current_path());
}

}  // namespace
}  // namespace truce::test
