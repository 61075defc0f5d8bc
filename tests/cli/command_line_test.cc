#include "tools/cli/command_line.h"

#include <gmock/gmock.h>

#include <sstream>

#include "tests/cli/cli.h"
#include "tools/text/terminal.h"

namespace truce::test {
namespace {

// Such as "mount" and "bench ifs".
std::vector<std::string> ListedCommands(const std::string& parent = "") {
  std::istringstream names(
      Shell(BuiltProgram("truce") + " " + parent +
            R"(--help | sed -n '/^Subcommands:/,/^$/s/^  \([a-z-]\+\).*/\1/p')")
          .out);
  std::vector<std::string> commands;
  for (std::string name; names >> name;) {
    commands.push_back(parent + name);
    std::ranges::copy(ListedCommands(parent + name + " "), std::back_inserter(commands));
  }
  return commands;
}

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
  EXPECT_TRUE(Refused(Truce({"mount"}), R"(STORE is required; see "truce mount --help")"));
  EXPECT_TRUE(Refused(Truce({"mount", "a", "b", "--memroy", "1G"}), "--memroy"));
  EXPECT_TRUE(Refused(Truce({"bench"}), R"(see "truce bench --help")"));
  EXPECT_EQ(Truce({"mouunt"}).exit_code, 2);
}

TEST(CommandLine, EveryCommandHasHelpWithAnExample) {
  const std::vector<std::string> commands = ListedCommands();
  EXPECT_GT(commands.size(), 12);
  for (const std::string& command : commands) {
    const ProcessResult help = Shell(BuiltProgram("truce") + " " + command + " --help");
    EXPECT_OK(help);
    EXPECT_THAT(help.out, testing::ContainsRegex("Example:\n  (sudo )?truce " + command));
  }
  EXPECT_THAT(Truce({"--version"}).out, testing::MatchesRegex("truce [0-9.]+\n"));
}

TEST(Terminal, ControlCharactersAreSpelledOut) {
  EXPECT_EQ(Printable("a\n\x1b[2J\u009b\u00e9"), "a\\x0a\\x1b[2J\\u009b\u00e9");
  EXPECT_EQ(Printable("\x9b\xc0\x9b\xe2\x80\xae\xe2\x80"), "\\x9b\\xc0\\x9b\\u202e\\xe2\\x80");
}

TEST(Terminal, ATableAlignsItsColumns) {
  Table table("lrl");
  table.Add({"name", "1"});
  table.Add({"n", "100", "note"});
  EXPECT_EQ(table.Render(), "name    1\nn     100  note\n");
}

}  // namespace
}  // namespace truce::test
