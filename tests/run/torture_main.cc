// truce-torture SECONDS SEED DIRECTORY [OPERATION...]
//
// Threads do all they can to their memory and check every byte against a model. Run it under
// `truce run --limit 8M`, with DIRECTORY on a mount. It fails on a wrong byte, and on a thread that
// makes no progress.

#include <array>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <thread>

#include "tests/run/torture_worker.h"

using namespace std::chrono_literals;
using truce::torture::Require;

int main(int argc, char** argv) {
  constexpr int kThreads = 4;
  constexpr auto kLongestStep = 60s;
  Require(argc >= 4, "usage: truce-torture SECONDS SEED DIRECTORY [OPERATION...]");
  const auto end = std::chrono::steady_clock::now() + std::chrono::seconds(std::stoi(argv[1]));
  const uint64_t seed = std::stoull(argv[2]);
  const std::vector<std::string> only(argv + 4, argv + argc);

  struct Progress {
    std::atomic<std::chrono::steady_clock::time_point> last_step = std::chrono::steady_clock::now();
    std::atomic<bool> done = false;
  };
  std::array<Progress, kThreads> progress;
  std::atomic<long> steps = 0;
  std::atomic<bool> all_started = false;
  std::vector<std::jthread> threads;
  threads.reserve(kThreads);
  for (int i = 0; i < kThreads; ++i) {
    threads.emplace_back([&, i] {
      all_started.wait(false);
      truce::torture::Worker worker(seed * kThreads + i, argv[3] + ("/" + std::to_string(i)), only);
      for (; progress[i].last_step.load() < end; ++steps) {
        worker.Step();
        progress[i].last_step = std::chrono::steady_clock::now();
      }
      worker.CheckAll("the last step");
      progress[i].done = true;
    });
  }
  all_started = true;
  all_started.notify_all();

  for (bool done = false; !done;) {
    std::this_thread::sleep_for(50ms);
    done = true;
    for (const Progress& thread : progress) {
      done &= thread.done;
      Require(
          thread.done || std::chrono::steady_clock::now() - thread.last_step.load() < kLongestStep,
          "a thread hangs");
    }
  }
  std::printf("%ld steps, no wrong byte\n", steps.load());
}
