// A benchmark that moved wrong bytes must not give a figure.

#include "tests/support/support.h"
#include "tools/bench/interactive.h"
#include "tools/bench/workloads/file_job.h"

namespace truce::test {
namespace {

TEST(FileJob, NoticesAWrongByte) {
  for (const auto kind : {FileJob::Kind::kSort, FileJob::Kind::kCopy}) {
    const TempDir dir;
    const absl::StatusOr<FileJob> job = FileJob::Prepare(kind, dir.path(), MiB(1));
    ASSERT_OK(job->Run());
    EXPECT_OK(job->CheckOutputIn(dir.path()));
    ASSERT_OK(job->Run());
    std::string output = ReadFile(dir / "output.txt");
    output[1000] ^= 1;
    WriteFile(dir / "output.txt", output);
    EXPECT_FALSE(job->CheckOutputIn(dir.path()).ok());
  }
}

TEST(FileJob, RandomReadsNoticeAWrongPage) {
  const TempDir dir;
  const absl::StatusOr<FileJob> job = FileJob::Prepare(FileJob::Kind::kRandomPages, dir.path(),
                                                       KiB(64), BuiltProgram("truce-interactive"));
  ASSERT_OK(job->Run());
  std::string input = ReadFile(dir / "input.txt");
  input[5 * kFrameSize] ^= 1;
  WriteFile(dir / "input.txt", input);
  EXPECT_NE(MessageOf(job->Run().status()).find("wrong data at byte 20480"), std::string::npos);
}

TEST(InteractiveProgram, NoticesAWrongByte) {
  TRUCE_NEEDS_ROOT();
  auto program = InteractiveProgram::Start({BuiltProgram("truce-interactive")}, MiB(1));
  ASSERT_OK(program->Touch());
  // The heap is its one mapping of a little over 1 MiB.
  ASSERT_OK(Shell(fmt::format(R"(
    while IFS='- ' read -r from to mode _; do
      if [[ $mode == rw ]] && (((16#$to - 16#$from) >> 20 == 1)); then
        printf wrong | dd of=/proc/{0}/mem bs=1 seek=$((16#$from + 500000)) conv=notrunc
      fi
    done </proc/{0}/maps)",
                              program->pid())));
  EXPECT_NE(MessageOf(program->Finish()).find("wrong data"), std::string::npos);
}

}  // namespace
}  // namespace truce::test
