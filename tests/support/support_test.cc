#include "tests/support/support.h"

#include <sys/mount.h>
#include <sys/wait.h>

#include <csignal>

namespace truce::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

TEST(Subprocess, GivesOutputAndExitCode) {
  const ProcessResult result =
      Shell("echo $A $PWD; echo no >&2; exit 3", {.environment = {"A=b"}, .directory = "/usr"});
  EXPECT_EQ(result.out, "b /usr\n");
  EXPECT_EQ(result.err, "no\n");
  EXPECT_EQ(result.exit_code, 3);
  EXPECT_EQ(Shell("kill -TERM $$").exit_code, 128 + SIGTERM);
}

TEST(Subprocess, NamesAMissingProgram) {
  EXPECT_EQ(MessageOf(OutputOf({"no-such-program"}, kPatience).status()),
            "no-such-program: No such file or directory");
}

TEST(FindProgram, FindsOnlyWhatCanBeRun) {
  EXPECT_TRUE(FindProgram("sh").value_or("").ends_with("/sh"));
  EXPECT_EQ(FindProgram("/bin/sh"), "/bin/sh");
  for (const char* name : {"no-such-program", "", "/bin", "/etc/passwd"}) {
    EXPECT_FALSE(FindProgram(name)) << name;
  }
}

TEST(Subprocess, TalksLineByLine) {
  Subprocess cat({"cat"});
  ASSERT_TRUE(cat.Write("one\ntwo\n"));
  EXPECT_EQ(cat.ReadLine(kPatience), "one");
  EXPECT_EQ(cat.Finish(kPatience).out, "two\n");
}

TEST(Subprocess, KillsTheWholeGroupAtTheLimit) {
  Subprocess shell({"sh", "-c", "sleep 100 & echo $!; wait"});
  const std::string stat = "/proc/" + shell.ReadLine(kPatience).value() + "/stat";
  EXPECT_TRUE(shell.Finish(10ms).timed_out);
  EXPECT_TRUE(Eventually(
      [&] { return ReadWholeFile(stat).value_or(") Z").find(") Z") != std::string::npos; }));
}

TEST(ScratchDir, RunsItsCommandsLastFirst) {
  const TempDir outer;
  fs::path path;
  {
    const TempDir inner;
    path = inner.path();
    for (const char* word : {"'it'\\''s 1'", "2"}) {
      inner.AtCleanup(fmt::format("echo {} >>{}", word, ShellQuote((outer / "log").string())));
    }
  }
  EXPECT_EQ(ReadFile(outer / "log"), "2\nit's 1\n");
  EXPECT_FALSE(fs::exists(path));
}

TEST(ScratchDir, GoesWithItsMountsWhenItsProcessIsKilled) {
  TRUCE_NEEDS_ROOT();
  const TempDir outer;
  const pid_t child = fork();
  if (child == 0) {
    const absl::StatusOr<ScratchDir> scratch = ScratchDir::Create(outer.path());
    const fs::path point = scratch->path() / "a 1\\b";
    fs::create_directory(point);
    if (mount("none", point.c_str(), "tmpfs", 0, "") != 0) _exit(1);
    raise(SIGKILL);
  }
  int status = 0;
  waitpid(child, &status, 0);
  EXPECT_TRUE(WIFSIGNALED(status));
  EXPECT_TRUE(Eventually([&] { return fs::is_empty(outer.path()); }));
}

}  // namespace
}  // namespace truce::test
