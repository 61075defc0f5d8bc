#include "tools/cli/status_command.h"

#include <nlohmann/json.hpp>

#include "base/unit_text.h"
#include "daemon/control/client.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

using Json = nlohmann::json;

std::string Size(const Json& object, const char* field) {
  return FormatSize(Bytes(object.at(field).get<int64_t>()));
}

std::string Count(const Json& object, const char* field) { return object.at(field).dump(); }

std::string Penalty(const Json& seconds) {
  if (seconds.is_null()) return FormatDuration(kForever);
  const std::chrono::duration<double> time(seconds.get<double>());
  return FormatDuration(std::chrono::round<Duration>(time));
}

std::string Settings(const Json& status) {
  Table table("ll");
  table.Add({"Mount", status.at("mountpoint")});
  table.Add({"Store", status.at("store")});
  table.Add({"Daemon", Count(status, "pid")});
  table.Add({"Budget", Size(status, "budget_bytes")});
  if (status.at("fixed_cache_bytes").is_null()) {
    table.Add({"Penalty", Penalty(status.at("penalty_seconds"))});
  } else {
    table.Add({"Fixed cache", Size(status, "fixed_cache_bytes")});
  }
  table.Add({"Swap", status.at("swap_dir")});
  if (const Json& error = status.at("vm").at("swap_error"); error.is_string()) {
    table.Add({"Swap error", error});
  }
  return table.Render();
}

std::string Memory(const Json& status) {
  const Json& file = status.at("file");
  const Json& vm = status.at("vm");
  Table table("lrrrl");
  table.Add({"POOL", "RESIDENT", "ASKS", "GRANTED"});
  table.Add({"files", Size(file, "resident_bytes"), Count(file, "asks"), Count(file, "granted"),
             fmt::format("{} dirty, {} hits, {} misses", Size(file, "dirty_bytes"),
                         Count(file, "hits"), Count(file, "misses"))});
  table.Add({"programs", Size(vm, "resident_bytes"), Count(vm, "asks"), Count(vm, "granted"),
             fmt::format("{} swapped, {} page-ins, {} page-outs", Size(vm, "swapped_bytes"),
                         Count(vm, "page_ins"), Count(vm, "page_outs"))});
  table.Add({"overhead", Size(status, "overhead_bytes")});
  table.Add({"free", Size(status, "free_bytes")});
  return table.Render();
}

std::string Processes(const Json& processes) {
  if (processes.empty()) return "No program is running under \"truce run\".\n";
  Table table("rrrll");
  table.Add({"PID", "RESIDENT", "SWAPPED", "COMMAND"});
  for (const Json& process : processes) {
    table.Add({Count(process, "pid"), Size(process, "resident_bytes"),
               Size(process, "swapped_bytes"), process.at("command"),
               process.at("held_back").get<bool>() ? "(held back)" : ""});
  }
  return table.Render();
}

absl::StatusOr<std::string> AsTables(const std::string& report) {
  try {
    const Json status = Json::parse(report);
    return Settings(status) + "\n" + Memory(status) + "\n" + Processes(status.at("processes"));
  } catch (const Json::exception& error) {
    return Error("cannot read the daemon's status ({}); is it of another version?", error.what());
  }
}

}  // namespace

void AddStatusCommand(CommandLine& truce) {
  CommandLine& line = truce.Subcommand("status", "Show how the budget is being used");
  line.Example("truce status /mnt/data");
  const auto& mountpoint = line.Optional("MOUNTPOINT", "The mount, if several are running");
  const bool& json = line.Flag("--json", "Print JSON");
  line.Action([&] {
    TRUCE_ASSIGN_OR_RETURN(const ControlClient client, ControlClient::For(mountpoint));
    TRUCE_ASSIGN_OR_RETURN(const std::string report, client.StatusJson());
    TRUCE_ASSIGN_OR_RETURN(const std::string text, json ? report + "\n" : AsTables(report));
    std::fputs(text.c_str(), stdout);
    return absl::OkStatus();
  });
}

}  // namespace truce
