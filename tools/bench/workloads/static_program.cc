#include "tools/bench/workloads/static_program.h"

#include "base/subprocess.h"

namespace truce {
namespace {

// Any line of input is a touch, which reads every page. The end of the input checks every byte.
constexpr const char* kStaticSource = R"source(
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static unsigned long* heap;
static size_t words;

static unsigned long Expected(size_t i) { return (i + 1) * 0x9e3779b97f4a7c15; }

static void Check(size_t stride) {
  for (size_t i = 0; i < words; i += stride) {
    if (heap[i] == Expected(i)) continue;
    fprintf(stderr, "wrong data at byte %zu of the heap\n", i * sizeof *heap);
    exit(1);
  }
}

static long Now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000L + time.tv_nsec;
}

int main(int argc, char** argv) {
  words = atol(argv[argc - 1]) / sizeof *heap;
  heap = malloc(words * sizeof *heap);
  for (size_t i = 0; i < words; ++i) heap[i] = Expected(i);
  setlinebuf(stdout);
  puts("ready");
  for (char line[80]; fgets(line, sizeof line, stdin);) {
    const long start = Now();
    Check(4096 / sizeof *heap);
    printf("%ld\n", Now() - start);
  }
  Check(1);
  puts("ok");
}
)source";

}  // namespace

absl::StatusOr<std::string> BuildStaticProgram(const std::filesystem::path& directory) {
  const std::string program = directory / "static-program";
  Subprocess compiler({"cc", "-O1", "-static", "-x", "c", "-", "-o", program});
  compiler.Write(kStaticSource);
  const ProcessResult result = compiler.Finish(std::chrono::minutes(5));
  if (result.ok()) return program;
  return Error("this benchmark needs a C compiler that can link statically: {}",
               result.ErrorSummary());
}

}  // namespace truce
