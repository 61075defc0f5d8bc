// truce-premo WORKLOAD BYTES PAGE_SIZE WHERE POLICY: the program that `truce bench premo` measures.
// WORKLOAD is skewed or loop, and WHERE is built-in or user-level. It fills an object, works on it
// while checking each page that it reads, and prints the nanoseconds, page-ins and overruled
// victims of the work.

#include <chrono>
#include <cstdio>
#include <optional>
#include <random>
#include <span>
#include <string>
#include <truce/truce.hpp>
#include <vector>

#include "tools/bench/workloads/mix.h"

namespace truce {
namespace {

constexpr size_t kLoops = 4;
constexpr size_t kSkewedTouchesAPage = 20;

// Data that does not compress, so that a page-in is a read from swap.
class Table {
 public:
  explicit Table(const ObjectOptions& options)
      : object_(options),
        words_a_page_(options.page_size / sizeof(uint64_t)),
        versions_(options.size / options.page_size) {
    for (size_t page = 0; page < pages(); ++page) Write(page);
  }

  size_t pages() const { return versions_.size(); }
  truce_stats Stats() const { return object_.Stats(); }

  void Write(size_t page) {
    ++versions_[page];
    uint64_t place = Seed(page);
    for (uint64_t& word : Words(page)) word = Mix(place++);
  }

  void Read(size_t page) const {
    uint64_t place = Seed(page);
    for (const uint64_t word : Words(page)) {
      if (word != Mix(place++)) throw std::runtime_error("a wrong byte");
    }
  }

 private:
  uint64_t Seed(size_t page) const { return (versions_[page] << 40) + page * words_a_page_; }
  std::span<uint64_t> Words(size_t page) const {
    return {object_.data<uint64_t>() + page * words_a_page_, words_a_page_};
  }

  Object object_;
  const size_t words_a_page_;
  std::vector<uint64_t> versions_;
};

void Loop(Table& table) {
  for (size_t touch = 0; touch < kLoops * table.pages(); ++touch) table.Read(touch % table.pages());
}

// Four touches in five go to a fifth of the pages, and one in four writes.
void Skewed(Table& table) {
  std::mt19937_64 random(1);
  for (size_t touch = 0; touch < kSkewedTouchesAPage * table.pages(); ++touch) {
    const bool hot = random() % 5 != 0;
    const size_t page = hot ? random() % (table.pages() / 5) * 5 : random() % table.pages();
    table.Read(page);
    if (random() % 4 == 0) table.Write(page);
  }
}

void Measure(const std::vector<std::string>& words) {
  ObjectOptions options(std::stoul(words.at(2)));
  options.page_size = std::stoul(words.at(3));
  std::optional<PolicyCopy> copy;
  if (words.at(4) == "user-level") {
    options.policy = copy.emplace(words.at(5).c_str()).get();
  } else {
    options.policy_name = words.at(5).c_str();
  }
  Table table(options);

  const truce_stats before = table.Stats();
  const auto start = std::chrono::steady_clock::now();
  (words.at(1) == "loop" ? Loop : Skewed)(table);
  const std::chrono::nanoseconds time = std::chrono::steady_clock::now() - start;
  const truce_stats after = table.Stats();
  std::printf("%jd %ju %ju\n", intmax_t{time.count()}, uintmax_t{after.page_ins - before.page_ins},
              uintmax_t{after.overruled - before.overruled});
}

}  // namespace
}  // namespace truce

int main(int argc, char** argv) try {
  truce::Measure({argv, argv + argc});
} catch (const std::exception& error) {
  std::fprintf(stderr, "truce-premo: %s\n", error.what());
  return 1;
}
