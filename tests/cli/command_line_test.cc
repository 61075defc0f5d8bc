#include "tools/cli/command_line.h"

#include "tests/cli/cli.h"
#include "tools/text/terminal.h"

namespace truce::test {
namespace {

TEST(CommandLine, AnotherProgramsWordsPassThroughUntouched) {
  const Argv program = {"cmd", "--mount", "[a,b]", "", "--", "++", "run", "--help", "{}"};
  for (Argv arguments :
       std::vector<Argv>{{"run", "--mount", "m", "-q"}, {"run", "-q", "--mount=m", "--"}}) {
    CommandLine root("truce", "", "1");
    CommandLine& line = root.Subcommand("run", "");
    const auto& mount = line.Option("--mount", "PATH", "");
    const bool& quiet = line.Flag("-q", "");
    const auto& words = line.Program("PROGRAM", "");
    line.ActionWithExitCode([] { return 7; });
    arguments.insert(arguments.end(), program.begin(), program.end());
    EXPECT_EQ(root.Run(arguments), 7);
    EXPECT_EQ(words, program);
    EXPECT_EQ(mount, "m");
    EXPECT_TRUE(quiet);
  }
}

TEST(CommandLine, BadUsageIsOneLineThatPointsToHelp) {
  EXPECT_TRUE(Refused(Truce({}), R"(see "truce --help")"));
  EXPECT_TRUE(Refused(Truce({"mouunt"}), R"("mouunt" is not understood)"));
  EXPECT_TRUE(
      Refused(Truce({"mount", "a"}), R"(MOUNTPOINT is required; see "truce mount --help")"));
  EXPECT_TRUE(Refused(Truce({"mount", "a", "b", "--memroy", "1G"}), "--memroy"));
  EXPECT_TRUE(Refused(Truce({"bench"}), R"(see "truce bench --help")"));
  EXPECT_EQ(Truce({"mouunt"}).exit_code, 2);
}

TEST(CommandLine, EveryCommandHasHelpWithAnExample) {
  for (const std::string command : {"mount", "unmount", "sync", "set", "status", "bench"}) {
    const ProcessResult help = Truce({command, "--help"});
    EXPECT_OK(help);
    EXPECT_NE(help.out.find("Example:\n  truce " + command), std::string::npos) << help;
  }
}

TEST(Terminal, ControlCharactersAreSpelledOut) {
  EXPECT_EQ(Printable("a\n\x1b[2J\u009b\u00e9"), "a\\x0a\\x1b[2J\\u009b\u00e9");
}

TEST(Terminal, ATableAlignsItsColumns) {
  Table table("lrl");
  table.Add({"name", "1"});
  table.Add({"n", "100", "note"});
  EXPECT_EQ(table.Render(), "name    1\nn     100  note\n");
}

}  // namespace
}  // namespace truce::test
