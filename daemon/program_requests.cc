#include "daemon/program_requests.h"

#include <fmt/format.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <algorithm>

#include "base/unit_text.h"
#include "daemon/preflight.h"

namespace truce {
namespace {

// The words of a request, after its verb.
struct ProgramArguments {
  std::vector<AdoptionRule> rules;
  std::optional<Duration> penalty;
  std::string pager = "user";  // For a client that sends no pager= word.
};

absl::StatusOr<ProgramArguments> ParseProgramArguments(const ControlRequest& request) {
  ProgramArguments arguments;
  for (const std::string& word : std::span(request.words).subspan(1)) {
    const std::string value = word.substr(word.find('=') + 1);
    if (word.starts_with("penalty=")) {
      TRUCE_ASSIGN_OR_RETURN(arguments.penalty, ParseDuration(value));
    } else if (word.starts_with("pager=")) {
      arguments.pager = value;
    } else {
      TRUCE_ASSIGN_OR_RETURN(arguments.rules.emplace_back(), AdoptionRule::Parse(word));
    }
  }
  for (AdoptionRule& rule : arguments.rules) rule.penalty = arguments.penalty;
  return arguments;
}

// If set, the request may affect only this user's processes.
std::optional<uid_t> ConfinedTo(const ControlRequest& request) {
  if (request.role == Role::kMember) return request.peer.uid;
  return geteuid() == 0 ? std::nullopt : std::optional(geteuid());
}

absl::Status CheckPidsMeanTheSame(const ControlRequest& request,
                                  std::span<const AdoptionRule> rules) {
  if (std::ranges::count(rules, AdoptionRule::Kind::kProcess, &AdoptionRule::kind) == 0) {
    return absl::OkStatus();
  }
  std::error_code unknown;
  const bool same = std::filesystem::equivalent(
      "/proc/self/ns/pid", fmt::format("/proc/{}/ns/pid", request.peer.pid), unknown);
  if (request.peer.pid != 0 && (same || unknown)) return absl::OkStatus();
  return Error("the daemon is in another pid namespace; give the process ids from there");
}

ActiveRule RuleForJob(const ControlRequest& request, const ProgramArguments& arguments,
                      RuleSource source) {
  const pid_t pid = request.peer.pid;
  return {{AdoptionRule::Kind::kProcess, std::to_string(pid), pid, arguments.penalty},
          source,
          ConfinedTo(request)};
}

}  // namespace

absl::StatusOr<ControlReply> AnswerRun(Pools& pools, const ControlRequest& request,
                                       const std::filesystem::path& swap_directory) {
  TRUCE_ASSIGN_OR_RETURN(const ProgramArguments arguments, ParseProgramArguments(request));
  const bool visible = request.peer.pid != 0;
  const absl::Status kernel =
      visible ? pools.kernel().CheckCanPage() : Error("the daemon is in another pid namespace");
  if (arguments.pager == "kernel" && !kernel.ok()) {
    return Error("cannot page through the kernel: {}", MessageOf(kernel));
  }
  if (arguments.pager != "user" && kernel.ok()) {
    TRUCE_RETURN_IF_ERROR(
        pools.kernel().StartJob(RuleForJob(request, arguments, RuleSource::kRun)));
    return ControlReply{};
  }

  TRUCE_RETURN_IF_ERROR(pools.user().CanStartJob(request.peer.uid));
  TRUCE_ASSIGN_OR_RETURN(const MountTable table, MountTable::Read());
  TRUCE_RETURN_IF_ERROR(CheckSwapDirectory(table, swap_directory));
  if (visible) {
    const ActiveRule fallback = RuleForJob(request, arguments, RuleSource::kFallback);
    TRUCE_RETURN_IF_ERROR(pools.kernel().StartJob(fallback));
  }
  return ControlReply{swap_directory, [&pools, peer = request.peer](Fd connection) {
                        pools.user().StartJob(std::move(connection), peer);
                      }};
}

absl::StatusOr<ControlReply> AnswerAdopt(Pools& pools, const ControlRequest& request) {
  TRUCE_ASSIGN_OR_RETURN(const ProgramArguments arguments, ParseProgramArguments(request));
  TRUCE_RETURN_IF_ERROR(CheckPidsMeanTheSame(request, arguments.rules));
  std::vector<ActiveRule> rules;
  for (const AdoptionRule& rule : arguments.rules) {
    rules.push_back({rule, RuleSource::kCommand, ConfinedTo(request)});
  }
  TRUCE_ASSIGN_OR_RETURN(const size_t count, pools.kernel().Adopt(rules));
  spdlog::info("user {} has adopted {} processes", request.peer.uid, count);
  return ControlReply{fmt::format("{} {}", count, MessageOf(pools.kernel().CheckCanPage()))};
}

absl::StatusOr<ControlReply> AnswerRelease(Pools& pools, const ControlRequest& request) {
  TRUCE_ASSIGN_OR_RETURN(const ProgramArguments arguments, ParseProgramArguments(request));
  TRUCE_RETURN_IF_ERROR(CheckPidsMeanTheSame(request, arguments.rules));
  TRUCE_RETURN_IF_ERROR(pools.kernel().Release(arguments.rules, ConfinedTo(request)));
  return ControlReply{};
}

}  // namespace truce
