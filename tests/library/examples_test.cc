#include "tests/library/in_job.h"

namespace truce::test {
namespace {

class Examples : public Managed {
 protected:
  struct Outcome {
    uint64_t sum = 0;
    uint64_t page_ins = 0;
  };

  Outcome RunExample(const std::string& limit, Argv example) {
    example[0] = BuiltProgram("../examples/" + example[0]);
    const ProcessResult result = RunProcess(Run({"--limit", limit}, example), kPatience);
    Outcome outcome;
    EXPECT_EQ(sscanf(result.out.c_str(), "sum %lu page-ins %lu", &outcome.sum, &outcome.page_ins),
              2)
        << result;
    return outcome;
  }
};

TEST_F(Examples, RepeatedScansReadLessUnderMru) {
  const std::string table = RandomBytes(MiB(24) + Bytes(5), 1);
  const std::string path = mount().scratch() / "table";
  WriteFile(path, table);
  const Outcome mach = RunExample("20M", {"table-scan", path, "mach"});
  const Outcome mru = RunExample("20M", {"table-scan", path});
  uint64_t sum = 0;
  for (const unsigned char byte : table) sum += byte;
  EXPECT_EQ(mru.sum, sum);
  EXPECT_EQ(mach.sum, sum);
  EXPECT_LT(mru.page_ins, mach.page_ins);
}

TEST_F(Examples, GetAPagerInAJobThatTheKernelPagesAlsoThroughAShell) {
  const TempDir swap;
  ASSERT_OK(swap.StartSwapping("256M"));
  const Outcome unpaged = RunExample("1G", {"collector", "default"});
  ASSERT_OK(Truce({"set", mount().path(), "memory=24M"}));
  // A short run can end before the daemon has asked for a page.
  EXPECT_TRUE(Eventually([&] {
    const ProcessResult result =
        Truce({"run", "--pager=kernel", "--mount", mount().path(), "--", "sh", "-c", "\"$0\"; exit",
               BuiltProgram("../examples/collector")});
    EXPECT_OK(result);
    EXPECT_TRUE(result.out.starts_with(fmt::format("sum {}", unpaged.sum))) << result;
    return mount().Stat("/vm/page_outs") > 0;
  }));
}

TEST_F(Examples, TheCollectorKeepsItsLiveObjects) {
  const Outcome unpaged = RunExample("1G", {"collector", "default"});
  // On a busy machine its policy can be late, and is then overruled.
  EXPECT_TRUE(Eventually([&] {
    const Outcome own = RunExample("24M", {"collector"});
    EXPECT_EQ(own.sum, unpaged.sum);
    // Its live objects are 128 pages, and it visits them 15 times.
    return own.page_ins < 128 * 15 / 2;
  }));
}

}  // namespace
}  // namespace truce::test
