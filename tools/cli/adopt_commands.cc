#include "tools/cli/adopt_commands.h"

#include <fmt/format.h>

#include "base/unit_text.h"
#include "daemon/control/client.h"
#include "tools/text/terminal.h"
#include "vmarb/kernel/adoption_rule.h"

namespace truce {
namespace {

// The arguments that name programs.
class ProgramSelection {
 public:
  ProgramSelection(CommandLine& line, const std::string& help_for_all)
      : pids_(line.ZeroOrMore("PID", "A process, with all its descendants")),
        all_(line.Flag("--all", help_for_all)),
        users_(line.RepeatedOption("--user", "NAME", "The processes of this user")),
        cgroups_(line.RepeatedOption("--cgroup", "PATH", "Those in this cgroup, and below it")),
        units_(line.RepeatedOption("--unit", "NAME", "Those of this systemd unit")),
        commands_(line.RepeatedOption("--command", "NAME",
                                      "Those with this name, and their descendants")) {}

  // The rules, as the words of a control request.
  absl::StatusOr<std::vector<std::string>> Rules() const {
    std::vector<std::string> words;
    if (all_) words.emplace_back("all");
    for (const auto& [key, values] : {std::pair("user", &users_),
                                      {"cgroup", &cgroups_},
                                      {"unit", &units_},
                                      {"command", &commands_},
                                      {"pid", &pids_}}) {
      for (const std::string& value : *values) {
        TRUCE_ASSIGN_OR_RETURN(const AdoptionRule rule, AdoptionRule::Parse(key, value));
        words.push_back(rule.ToString());
      }
    }
    if (!words.empty()) return words;
    return CommandLine::Misuse(
        "name the programs: a PID, --user, --cgroup, --unit, --command or --all");
  }

 private:
  const std::vector<std::string>& pids_;
  const bool& all_;
  const std::vector<std::string>& users_;
  const std::vector<std::string>& cgroups_;
  const std::vector<std::string>& units_;
  const std::vector<std::string>& commands_;
};

void PrintAdoption(const Adoption& adoption) {
  if (adoption.processes == 0) {
    Complain("warning: no process matches now; those that do later will be adopted");
  } else {
    fmt::print("Adopted {} process{}.\n", adoption.processes, adoption.processes == 1 ? "" : "es");
  }
  if (adoption.obstacle.empty()) return;
  Complain("warning: programs are protected and counted, but lend nothing: " + adoption.obstacle);
}

}  // namespace

void AddAdoptCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("adopt", "Let running programs lend idle memory to files");
  line.Example("truce adopt --all");
  line.Example("truce adopt --penalty 0 --unit backup.service");
  const auto& mount = line.Option("--mount", "MOUNTPOINT", "Needed if several mounts are running");
  const auto& penalty = line.Option("--penalty", "TIME", "Their own, in place of the mount's");
  const ProgramSelection programs(line, "Every process within the budget");
  line.Action([&, programs]() -> absl::Status {
    TRUCE_ASSIGN_OR_RETURN(std::vector<std::string> words, programs.Rules());
    if (penalty) {
      TRUCE_RETURN_IF_ERROR(ParseDuration(*penalty).status());
      words.push_back("penalty=" + *penalty);
    }
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mount));
    TRUCE_ASSIGN_OR_RETURN(const Adoption adoption, client.Adopt(words));
    PrintAdoption(adoption);
    return absl::OkStatus();
  });
}

void AddReleaseCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("release", "Undo \"truce adopt\"; programs stay protected");
  line.Example("truce release --all");
  const auto& mount = line.Option("--mount", "MOUNTPOINT", "Needed if several mounts are running");
  const ProgramSelection programs(line, "Remove every rule");
  line.Action([&, programs]() -> absl::Status {
    TRUCE_ASSIGN_OR_RETURN(const std::vector<std::string> words, programs.Rules());
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mount));
    return client.Release(words);
  });
}

}  // namespace truce
