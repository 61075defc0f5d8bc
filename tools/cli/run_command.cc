#include "tools/cli/run_command.h"

#include <unistd.h>

#include "base/unit_text.h"
#include "daemon/control/client.h"
#include "tools/cli/job_launch.h"
#include "tools/cli/program_file.h"
#include "vmarb/policy/policy.h"

namespace truce {
namespace {

// The same exit codes as env(1).
constexpr int kOwnFailure = 125;
constexpr int kCannotRun = 126;
constexpr int kNotFound = 127;

// The pager and what cannot be paged take a few MiB.
constexpr Bytes kSmallestLimit = MiB(8);

absl::StatusOr<PagerSetup> ParseSetup(const std::optional<std::string>& limit,
                                      const std::optional<std::string>& penalty,
                                      const std::string& prepage, const std::string& policy) {
  if (prepage != "on" && prepage != "off")
    return Error("--prepage is on or off, not {:?}", prepage);
  PagerSetup setup = {.prepage = prepage == "on"};
  if (const std::string why = WhyNotLivePolicy(policy); !why.empty()) return Error("{}", why);
  FindPolicy(policy)->name.copy(setup.policy.data(), setup.policy.size() - 1);
  if (penalty) {
    TRUCE_ASSIGN_OR_RETURN(setup.penalty, ParseDuration(*penalty));
  }
  if (limit) {
    TRUCE_ASSIGN_OR_RETURN(const Bytes size, ParseSize(*limit));
    if (size < kSmallestLimit) {
      return Error("a limit of {} is too small to work in; give at least {}", FormatSize(size),
                   FormatSize(kSmallestLimit));
    }
    setup.limit = ToFrames(size);
  }
  return setup;
}

// The back end to ask the daemon for. Only the user-level pager has a limit and policies.
absl::StatusOr<std::string> ChoosePager(const std::string& wanted, const PagerSetup& setup) {
  if (wanted != "auto" && wanted != "kernel" && wanted != "user") {
    return Error("--pager is auto, kernel or user, not {:?}", wanted);
  }
  const char* option = setup.limit                             ? "--limit"
                       : setup.policy.data() != kDefaultPolicy ? "--policy"
                       : !setup.prepage                        ? "--prepage off"
                                                               : nullptr;
  if (option == nullptr) return wanted;
  if (wanted == "kernel")
    return Error("{} needs --pager user; the kernel has no such thing", option);
  return "user";
}

int Exec(const std::vector<std::string>& program) {
  std::vector<char*> argv;
  argv.reserve(program.size() + 1);
  for (const std::string& word : program) argv.push_back(const_cast<char*>(word.c_str()));
  argv.push_back(nullptr);
  execvp(argv[0], argv.data());
  const int error = errno;
  fmt::print(stderr, "truce: cannot run {:?}: {}\n", program[0], ErrnoText(error));
  return error == ENOENT ? kNotFound : kCannotRun;
}

}  // namespace

void AddRunCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("run", "Run a program with its memory in a mount's budget");
  line.Example("truce run --mount /mnt/data -- python3 app.py");
  line.FailWith(kOwnFailure);
  const auto& mount = line.Option("--mount", "MOUNTPOINT", "Needed if several mounts are running");
  const auto& pager =
      line.Option("--pager", "auto|kernel|user",
                  "Who moves its pages; auto is the kernel if there is swap", "auto");
  const auto& limit = line.Option("--limit", "SIZE", "Keep no more of this job in RAM");
  const auto& penalty = line.Option("--penalty", "TIME", "This job's own, in place of the mount's");
  const auto& prepage =
      line.Option("--prepage", "on|off", "Bring back the neighbours of a page in use", "on");
  const auto& policy = line.Option("--policy", "NAME", "Which of the job's pages go first",
                                   std::string(kDefaultPolicy));
  const auto& program = line.Program("COMMAND", "The program and its arguments");

  line.ActionWithExitCode([&]() -> absl::StatusOr<int> {
    TRUCE_ASSIGN_OR_RETURN(const PagerSetup setup, ParseSetup(limit, penalty, prepage, policy));
    TRUCE_ASSIGN_OR_RETURN(const std::string backend, ChoosePager(pager, setup));
    std::vector<std::string> words = {"pager=" + backend};
    if (penalty) words.push_back("penalty=" + *penalty);
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mount));
    TRUCE_ASSIGN_OR_RETURN(RunReply ticket, client.BeginRun(words));
    if (ticket.paged_by_kernel()) {
      OfferPagerOnDemand(mount, penalty);
      return Exec(program);
    }
    const std::optional<Obstacle> obstacle = FindObstacle(program[0]);
    if (obstacle) {
      fmt::print(stderr, "truce: warning: {:?} is left to the kernel back end: it is {}\n",
                 obstacle->file, obstacle->what);
    }
    if (!obstacle || !obstacle->rejects_agent) TRUCE_RETURN_IF_ERROR(JoinNewJob(setup, ticket));
    return Exec(program);
  });
}

}  // namespace truce
