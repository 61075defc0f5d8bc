// How a subcommand declares its arguments. It keeps CLI11, which is slow to compile, in one file.
//
//   void AddSyncCommand(CommandLine& truce) {
//     CommandLine& line = truce.Subcommand("sync", "Write everything to the store");
//     const auto& mountpoint = line.Required("MOUNTPOINT", "The mount");
//     line.Action([&] { return Sync(mountpoint); });
//   }
//
// Each declaration returns a reference that lives as long as the command line, and holds the
// user's value by the time the action runs.

#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/status.h"

namespace truce {

class CommandLine {
 public:
  CommandLine(const std::string& program, const std::string& summary, const std::string& version);
  ~CommandLine();

  CommandLine& Subcommand(const std::string& name, const std::string& summary);
  // Another name for this subcommand, which --help does not list.
  void Alias(const std::string& name);
  // A command for --help to show.
  void Example(const std::string& command);

  const std::string& Required(const std::string& name, const std::string& help);
  const std::optional<std::string>& Optional(const std::string& name, const std::string& help);
  const std::vector<std::string>& OneOrMore(const std::string& name, const std::string& help);
  const std::vector<std::string>& ZeroOrMore(const std::string& name, const std::string& help);
  // Another program's command, untouched: all from the first word that is no option, or after "--".
  // It is never empty.
  const std::vector<std::string>& Program(const std::string& name, const std::string& help);

  // `names` is such as "--json" or "-f,--foreground". `value` names the value in --help.
  const bool& Flag(const std::string& names, const std::string& help);
  const std::optional<std::string>& Option(const std::string& names, const std::string& value,
                                           const std::string& help);
  const std::string& Option(const std::string& names, const std::string& value,
                            const std::string& help, const std::string& otherwise);
  const std::vector<std::string>& RepeatedOption(const std::string& names, const std::string& value,
                                                 const std::string& help);

  // What the subcommand does. An error becomes one line on standard error.
  void Action(std::function<absl::Status()> action);
  void ActionWithExitCode(std::function<absl::StatusOr<int>()> action);
  // The exit code for any error, in place of 1, or 2 for bad usage.
  void FailWith(int exit_code);

  // For an action to return: it is reported as bad usage.
  static absl::Status Misuse(const std::string& message);

  // Parses the arguments and runs the chosen action. Returns the exit code.
  int Run(std::vector<std::string> arguments);

 private:
  struct State;
  explicit CommandLine(std::unique_ptr<State> state);

  // The subcommand that `arguments` name. Takes its Program, if it has one, out of them, and
  // replaces aliases.
  CommandLine& Route(std::vector<std::string>& arguments, size_t position);

  std::unique_ptr<State> state_;
};

}  // namespace truce
