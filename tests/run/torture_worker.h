// One thread of the torture program: it owns some regions, and does to them all that a program can.

#pragma once

#include <atomic>
#include <functional>
#include <random>
#include <string>

#include "tests/run/torture_region.h"

namespace truce::torture {

class Worker {
 public:
  // It makes `file`, and takes the operations named in `only`, or all if that is empty.
  Worker(uint64_t seed, const std::string& file, const std::vector<std::string>& only);
  ~Worker();

  void Step();
  void CheckAll(const char* after) const;

 private:
  struct Operation {
    const char* name;
    int weight;
    void (Worker::*run)();
  };
  // Some pages of some region.
  struct Span {
    Region& region;
    size_t first;
    size_t count;

    std::byte* start() const { return region.page(first); }
    size_t size() const { return count * kPage; }
    void Check(const char* after) const { region.Check(first, count, after); }
    void Zero() const { std::fill_n(&region.stamps[first], count, 0); }
  };

  size_t Below(size_t limit) { return random_() % limit; }
  Stamp NewStamp();
  Region NewRegion();
  // The region counts as in use until the step ends.
  Region& AnyRegion();
  // In a child: checks all the memory of every worker that no other thread was using at the fork.
  void CheckAllThatWasLive(const char* after) const;
  Span AnySpan(size_t most_pages = 300);
  // Runs `work` in a child made by `make_child`, and requires that it succeeds.
  void InChild(const std::function<int()>& make_child, const std::function<void()>& work);

  void Write();
  void Read();
  void Replace();
  void Trim();
  void MapOver();
  void Resize();
  void Reallocate();
  void MoveFixed();
  void MoveAndKeep();
  void Protect();
  void Lock();
  void DontNeed();
  void Free();
  void Age();
  void GrowBreak();
  void Fork();
  void ForkAndWork();
  void ForkWiping();
  void ForkAndOutlive();
  void BareClone();
  void VforkAndExec();
  void ThroughFile();
  void ThroughDirectFile();
  void Through(int fd);
  void Futex();
  void Signal();
  void Thread();
  void Sleep();

  std::mt19937_64 random_;
  std::vector<Operation> operations_;
  std::vector<Region> regions_;
  Region block_;  // From malloc.
  // A bit for each region, and one for the block. Set from before a step changes it until after.
  std::atomic<unsigned> in_use_ = 0;
  std::atomic<const Worker*>* listed_ = nullptr;
  int file_;
  int direct_file_;
};

}  // namespace truce::torture
