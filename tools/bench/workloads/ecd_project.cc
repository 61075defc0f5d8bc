#include "tools/bench/workloads/ecd_project.h"

#include <fstream>

namespace truce {
namespace {

constexpr int kFunctionsToEdit = 2500;  // Nelson's file had as many lines.
constexpr int kRecordsAModule = 24;

// The names in it are local or inline, so the program can hold any number of copies.
std::string ModuleSource() {
  std::string source = R"cc(
#include <map>
#include <string>
#include <vector>
    extern long total;
    namespace {
    template <int N>
    struct Record {
      std::string name;
      std::vector<long> values;
    };
    template <int N>
    long Tally() {
      std::map<int, Record<N>> records;
      records[N].values.push_back(N);
      return static_cast<long>(records.size());
    }
  )cc";
  for (int i = 0; i < kRecordsAModule; ++i) {
    source += fmt::format("long tally{0} = total += Tally<{0}>();\n", i);
  }
  return source + "}\n";
}

std::string MainSource() {
  std::string source = "#include <iostream>\nlong total;\nint version = 0;\n";
  for (int i = 0; i < kFunctionsToEdit; ++i) {
    source += fmt::format("long Step{0}(long n) {{ return n * {0} + version; }}\n", i);
  }
  return source + "int main() { std::cout << Step1(total) << '\\n'; }\n";
}

}  // namespace

absl::Status WriteEcdProject(const std::filesystem::path& directory, int modules) {
  std::string objects = "main.o\n";
  for (int i = 1; i < modules; ++i) objects += fmt::format("module{}.o\n", i);
  for (const auto& [name, text] :
       {std::pair("main.cc", MainSource()), {"module.cc", ModuleSource()}, {"objects", objects}}) {
    if (!(std::ofstream(directory / name) << text << std::flush)) {
      return ErrnoError("cannot write {}", (directory / name).string());
    }
  }
  if (modules == 1) return absl::OkStatus();
  const char* build = "g++ -g -c module.cc && tail -n +2 objects | xargs -r -n 1 cp module.o";
  return OutputOf({"sh", "-c", build}, std::chrono::minutes(10), {.directory = directory}).status();
}

std::vector<EcdPhase> EcdLoop(int version) {
  const std::string change = fmt::format("%s/^int version = .*/int version = {};/", version);
  return {
      {"edit", {"vim", "-es", "-u", "NONE", "-i", "NONE", "-c", change, "-c", "wq", "main.cc"}},
      {"compile", {"g++", "-g", "-c", "main.cc"}},
      {"link", {"g++", "-o", "program", "@objects"}},
      {"debug",
       {"gdb", "-nx", "-batch", "-ex", "break main", "-ex", "run", "-ex", "backtrace", "-ex",
        "print version", "-ex", "kill", "./program"},
       fmt::format("$1 = {}\n", version)},
  };
}

}  // namespace truce
