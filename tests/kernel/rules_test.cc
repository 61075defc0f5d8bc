// What the kernel back end reads: rules, smaps and the state of swap.

#include <gmock/gmock.h>

#include "tests/support/support.h"
#include "vmarb/kernel/adoption_rule.h"
#include "vmarb/kernel/kernel_page_access.h"
#include "vmarb/kernel/swap_space.h"

namespace truce::test {
namespace {

using testing::HasSubstr;

bool MatchesCgroup(const std::string& rule, const std::string& cgroup) {
  return AdoptionRule::Parse(rule)->Matches({}, std::span(&cgroup, 1));
}

TEST(AdoptionRule, AUnitIsAWholePartOfACgroupsPath) {
  EXPECT_TRUE(MatchesCgroup("unit=cron", "/system.slice/cron.service"));
  EXPECT_TRUE(MatchesCgroup("unit=user.slice", "/user.slice/user-1000.slice/session-2.scope"));
  EXPECT_FALSE(MatchesCgroup("unit=cron", "/system.slice/anacron.service"));
}

TEST(AdoptionRule, ACgroupCoversThoseBelowIt) {
  EXPECT_TRUE(MatchesCgroup("cgroup=a/b/", "/a/b"));
  EXPECT_TRUE(MatchesCgroup("cgroup=/a/b", "/a/b/c"));
  EXPECT_FALSE(MatchesCgroup("cgroup=/a/b", "/a/bc"));
}

TEST(AdoptionRule, ACommandIsCutAsTheKernelCutsIt) {
  EXPECT_TRUE(AdoptionRule::Parse("command=/usr/bin/gnome-text-editor")
                  ->Matches({.command = "gnome-text-edit"}, {}));
}

TEST(AdoptionRule, RefusesWhatNamesNothing) {
  for (const char* bad :
       {"", "pid=0", "pid=-1", "pid=emacs", "user=", "user=no such", "unit=a/b", "command=/"}) {
    EXPECT_FALSE(AdoptionRule::Parse(bad).ok()) << bad;
  }
}

TEST(Smaps, OnlyPrivateAnonymousMappingsThatCanBeSwappedCount) {
  const auto entry = [](const std::string& heading, const std::string& flags) {
    return heading + "\nReferenced: 4 kB\nAnonymous: 8 kB\nVmFlags: rd wr " + flags + " \n";
  };
  const std::vector<SwappableMapping> mappings =
      ParseSmaps(entry("1000-3000 rw-p 00000000 08:01 77   /bin/true", "ac") +
                 entry("3000-6000 rw-p 00000000 00:00 0    [heap]", "ac") +
                 entry("6000-8000 rw-s 00000000 00:01 5    /dev/zero (deleted)", "sh") +
                 entry("8000-a000 rw-p 00000000 00:00 0 ", "lo") +
                 entry("a000-c000 rw-p 00000000 00:00 0 ", "um"));
  ASSERT_EQ(mappings.size(), 1);
  EXPECT_EQ(mappings[0].range.size(), 0x3000);
  EXPECT_EQ(mappings[0].unreferenced(), Frames(1));
}

TEST(SwapSpace, SaysWhyThereIsNoneToUseAndHowToGetSome) {
  const TempDir root;
  const auto complaint = [&] { return std::string(MessageOf(CheckSwapHasRoom(root.path()))); };
  WriteFile(root.MakeDir("proc/self") / "cgroup", "0::/a\n");
  WriteFile(root / "proc/meminfo", "SwapTotal: 0 kB\nSwapFree: 0 kB\n");
  EXPECT_THAT(complaint(), testing::AllOf(HasSubstr("no swap"), HasSubstr("zram")));
  WriteFile(root / "proc/meminfo", "SwapTotal: 1000 kB\nSwapFree: 100 kB\n");
  EXPECT_THAT(complaint(), HasSubstr("full"));
  WriteFile(root / "proc/meminfo", "SwapTotal: 1000 kB\nSwapFree: 900 kB\n");
  EXPECT_EQ(complaint(), "");
  WriteFile(root.MakeDir("sys/fs/cgroup/a") / "memory.swap.max", "0\n");
  WriteFile(root / "sys/fs/cgroup/a/memory.max", "1000000000\n");
  EXPECT_THAT(complaint(), HasSubstr("memory.swap.max"));
}

TEST(SwapSpace, ProgramsMayUseItThoughTheDaemonsServiceMayNot) {
  const TempDir root;
  WriteFile(root.MakeDir("proc/self") / "cgroup", "0::/system.slice/truce.service\n");
  WriteFile(root / "proc/meminfo", "SwapTotal: 1000 kB\nSwapFree: 900 kB\n");
  WriteFile(root.MakeDir("sys/fs/cgroup/system.slice/truce.service") / "memory.swap.max", "0\n");
  EXPECT_OK(CheckSwapHasRoom(root.path()));
}

}  // namespace
}  // namespace truce::test
