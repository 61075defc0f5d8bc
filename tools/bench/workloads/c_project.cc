#include "tools/bench/workloads/c_project.h"

#include <fstream>
#include <map>
#include <string>

namespace truce {
namespace {

// Every module includes every header, as in most large C programs.
constexpr int kProjectHeaders = 50;

constexpr const char* kMakefile = R"make(CFLAGS = -O1 -g -MMD -Iinclude
objects = $(patsubst %.c,%.o,$(wildcard *.c))
program: $(objects) ; $(CC) -o $@ $^
clean: ; rm -f program *.o *.d
-include *.d
)make";

std::string CModule(int number) {
  std::string source = "#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n";
  std::string sum = "0";
  for (int i = 0; i < kProjectHeaders; ++i) {
    source += fmt::format("#include \"part{}.h\"\n", i);
    sum += fmt::format(" + Part{}(n)", i);
  }
  return source + fmt::format("long Module{}(long n) {{ return {}; }}\n", number, sum);
}

}  // namespace

absl::Status WriteCProject(const std::filesystem::path& directory, int modules) {
  std::map<std::string, std::string> files = {{"Makefile", kMakefile}};
  for (int i = 0; i < kProjectHeaders; ++i) {
    files[fmt::format("include/part{}.h", i)] = fmt::format(
        "static long Part{0}(long n) {{ long sum = 0; while (n) sum += n-- * {0}; return sum; }}\n",
        i);
  }
  std::string declarations;
  std::string sum = "0";
  for (int i = 0; i < modules; ++i) {
    files[fmt::format("module{}.c", i)] = CModule(i);
    declarations += fmt::format("long Module{}(long);\n", i);
    sum += fmt::format(" + Module{}(1)", i);
  }
  files["main.c"] = fmt::format("{}int main(void) {{ return {} != {}; }}\n", declarations, sum,
                                modules * kProjectHeaders * (kProjectHeaders - 1) / 2);

  std::error_code error;
  std::filesystem::create_directories(directory / "include", error);
  for (const auto& [name, text] : files) {
    if (!(std::ofstream(directory / name) << text << std::flush)) {
      return ErrnoError("cannot write {}", (directory / name).string());
    }
  }
  return absl::OkStatus();
}

}  // namespace truce
