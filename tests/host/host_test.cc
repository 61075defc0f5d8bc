// How the automatic budget reads the machine, and divides it.

#include "base/proc_text.h"
#include "tests/support/support.h"
#include "vmarb/host/host_share.h"

namespace truce::test {
namespace {

constexpr Frames Mebibytes(int64_t count) { return ToFrames(MiB(count)); }

TEST(ProcText, FindsAKeyOnlyAsAWholeWordAtTheStartOfALine) {
  const std::string text = "total_rss_huge 1\nrss 2\ntotal_rss 3\nMapped:\t 8 kB\n";
  EXPECT_EQ(NumberAfter(text, "total_rss"), 3);
  EXPECT_EQ(NumberAfter(text, "rss"), 2);
  EXPECT_EQ(NumberAfter(text, "total"), std::nullopt);
  EXPECT_EQ(KibibytesAfter(text, "Mapped:"), Frames(2));
}

TEST(MemoryScope, CountsWhatNoLineOfMeminfoExplainsAsTheKernels) {
  const TempDir root;
  const std::string meminfo =
      "MemTotal: 1024000 kB\nMemFree: 102400 kB\nSwapCached: 51200 kB\n"
      "Active(anon): 204800 kB\nInactive(anon): 153600 kB\nActive(file): 102400 kB\n"
      "Inactive(file): 204800 kB\nUnevictable: 0 kB\nAnonPages: 256000 kB\nMapped: 40960 kB\n"
      "Shmem: 51200 kB\nKReclaimable: 51200 kB\n";
  WriteFile(root.MakeDir("proc") / "meminfo", meminfo);
  const MemoryScope machine = MemoryScope::All(root.path()).back();
  const MemoryUse use = machine.Parse(meminfo);
  EXPECT_EQ(machine.limit(), MiB(1000));
  EXPECT_EQ(use.anonymous, Mebibytes(300)) << "the swap cache is reclaimable";
  EXPECT_EQ(use.page_cache, Mebibytes(300));
  EXPECT_EQ(use.mapped, Mebibytes(40));
  EXPECT_EQ(use.kernel, Mebibytes(200));
}

TEST(MemoryScope, IsEachVersion2CgroupThatTightensTheLimit) {
  const TempDir root;
  WriteFile(root.MakeDir("proc/self") / "cgroup", "0::/a/b/c\n");
  WriteFile(root.MakeDir("sys/fs/cgroup/a") / "memory.max", "209715200\n");
  WriteFile(root.MakeDir("sys/fs/cgroup/a/b") / "memory.max", "419430400\n");
  WriteFile(root.MakeDir("sys/fs/cgroup/a/b/c") / "memory.high", "104857600\n");
  const std::vector<MemoryScope> scopes = MemoryScope::All(root.path());
  ASSERT_EQ(scopes.size(), 3);
  EXPECT_EQ(scopes[1].statistics_file(), root / "sys/fs/cgroup/a/memory.stat");
  EXPECT_EQ(scopes[2].limit(), MiB(100));
  const MemoryUse use = scopes[2].Parse(
      "anon 40960\nfile 999999\nkernel 20480\nshmem 8192\nfile_mapped 12288\n"
      "inactive_file 16384\nactive_file 4096\nslab_reclaimable 8192\n");
  EXPECT_EQ(use.anonymous, Frames(12));
  EXPECT_EQ(use.kernel, Frames(3));
  EXPECT_EQ(use.page_cache, Frames(5));
  EXPECT_EQ(use.mapped, Frames(3));
}

TEST(HostShare, LeavesProgramsTheirMemoryAndTheirCodeAndAReserve) {
  const MemoryUse use = {.anonymous = Mebibytes(700),
                         .kernel = Mebibytes(10),
                         .page_cache = Mebibytes(300),
                         .mapped = Mebibytes(40)};
  const HostShare share = DivideScope(Mebibytes(1200), use, {Mebibytes(100), Mebibytes(200)}, {});
  EXPECT_EQ(share.programs, Mebibytes(640));
  EXPECT_EQ(share.reserve, Mebibytes(100));
  EXPECT_EQ(share.room.for_files, Mebibytes(450));
  EXPECT_GT(share.room.at_most, share.room.for_files);
}

TEST(HostShare, DoesNotCountMappedFilesOnTheMountTwice) {
  const MemoryUse use = {.page_cache = Mebibytes(520), .mapped = Mebibytes(510)};
  EXPECT_EQ(DivideScope(Mebibytes(1200), use, {.kernel_copies = Mebibytes(500)}, {}).programs,
            Mebibytes(20));
}

TEST(HostShare, GivesFilesHalfOfWhatLittleIsLeft) {
  const MemoryUse use = {.anonymous = Mebibytes(15 * 1024)};
  EXPECT_EQ(DivideScope(Mebibytes(16 * 1024), use, {}, {}).room.for_files, Mebibytes(512));
}

TEST(HostShare, LetsADaemonUseWhatAnotherDoesNotAndAlwaysItsHalf) {
  const auto room_beside = [](DaemonMemory peer) {
    const MemoryUse use = {.anonymous = peer.anonymous, .page_cache = peer.kernel_copies};
    return DivideScope(Mebibytes(1200), use, {}, std::span(&peer, 1)).room.for_files;
  };
  EXPECT_EQ(room_beside({.kernel_copies = Mebibytes(100)}), Mebibytes(1000));
  EXPECT_EQ(room_beside({.kernel_copies = Mebibytes(1100)}), Mebibytes(550));
  EXPECT_EQ(room_beside({.anonymous = Mebibytes(1100)}), Mebibytes(550));
}

TEST(PeerRegistry, ShowsEachDaemonTheOthersForAsLongAsTheyLive) {
  const TempDir directory;
  WriteFile(directory / "memory.stat", "");
  PeerRegistry first(directory / "memory.stat");
  first.Publish({Frames(1), Frames(2)});
  EXPECT_TRUE(first.Peers().empty());
  {
    PeerRegistry second(directory / "memory.stat");
    PeerRegistry third(directory / "memory.stat");
    second.Publish({Frames(900), Frames(900)});
    second.Publish({Frames(0), Frames(30)});
    third.Publish({Frames(5), Frames(0)});
    EXPECT_EQ(first.Peers().size(), 2);
    third.Withdraw();
    EXPECT_EQ(first.Peers(), (std::vector<DaemonMemory>{{Frames(0), Frames(30)}}));
  }
  EXPECT_TRUE(first.Peers().empty());
}

}  // namespace
}  // namespace truce::test
