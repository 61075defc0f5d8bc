// A small mark-and-sweep collector whose policy gives up swept pages first.
//
//   truce run --limit 24M -- collector [default]
//
// To LRU, a page that the sweep has just emptied is the youngest of all, so old live objects are
// paged out in its place. The collector knows better. With "default" it keeps that to itself.

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdio>
#include <deque>
#include <list>
#include <mutex>
#include <string_view>
#include <truce/truce.hpp>
#include <vector>

namespace {

constexpr size_t kPageSize = 64 << 10;
constexpr size_t kHeapPages = 1024;

struct Cell {
  Cell* next = nullptr;
  std::array<uint64_t, 127> payload{};
};
constexpr size_t kCellsAPage = kPageSize / sizeof(Cell);

// First in, first out, except that swept pages jump the queue.
class SweptFirst {
 public:
  truce_policy AsPolicy() {
    return {this, 0,
            [](void* self, truce_event event, size_t page) {
              static_cast<SweptFirst*>(self)->Notify(event, page);
            },
            [](void* self, size_t* pages, size_t count) {
              return static_cast<SweptFirst*>(self)->Choose(pages, count);
            }};
  }

  void SetSwept(size_t page, bool swept) {
    const std::lock_guard lock(mutex_);
    swept_[page] = swept;
  }

 private:
  void Notify(truce_event event, size_t page) {
    if (event == TRUCE_PAGE_ENTERED) cached_.push_back(page);
    if (event == TRUCE_PAGE_LEFT) cached_.remove(page);
  }

  size_t Choose(size_t* pages, size_t count) {
    const std::lock_guard lock(mutex_);
    const auto live =
        std::stable_partition(cached_.begin(), cached_.end(), [&](size_t p) { return swept_[p]; });
    const size_t swept = std::distance(cached_.begin(), live);
    count = std::min(count, swept > 0 ? swept : cached_.size());
    for (size_t i = 0; i < count; ++i, cached_.pop_front()) pages[i] = cached_.front();
    return count;
  }

  std::list<size_t> cached_;  // Only the callbacks touch it.
  std::mutex mutex_;
  std::array<bool, kHeapPages> swept_{};
};

// Hands out whole pages in turn, and frees those in which nothing is reachable.
class Heap {
 public:
  explicit Heap(bool own_policy) : memory_(Options(own_policy)) {
    for (size_t page = 0; page < kHeapPages; ++page) free_pages_.push_back(page);
  }

  Cell* Allocate(Cell* next, uint64_t value) {
    if (used_ % kCellsAPage == 0) {
      const size_t page = pages_.emplace_back(free_pages_.front());
      free_pages_.pop_front();
      policy_.SetSwept(page, false);
      used_ = page * kCellsAPage;
    }
    Cell* cell = new (memory_.data<Cell>() + used_++) Cell{next};
    for (uint64_t& word : cell->payload) word = value = value * 6364136223846793005 + 1;
    return cell;
  }

  void Collect(const Cell* root) {
    std::array<bool, kHeapPages> marked{};
    for (; root != nullptr; root = root->next) {
      marked[(root - memory_.data<Cell>()) / kCellsAPage] = true;
    }
    const auto dead =
        std::stable_partition(pages_.begin(), pages_.end(), [&](size_t p) { return marked[p]; });
    std::for_each(dead, pages_.end(), [&](size_t page) {
      // Zeros cost no write to swap.
      std::fill_n(memory_.data() + page * kPageSize, kPageSize, std::byte());
      policy_.SetSwept(page, true);
      free_pages_.push_back(page);
    });
    pages_.erase(dead, pages_.end());
    used_ = 0;
  }

  const truce::Object& memory() const { return memory_; }

 private:
  truce::ObjectOptions Options(bool own_policy) const {
    truce::ObjectOptions options(kHeapPages * kPageSize);
    options.page_size = kPageSize;
    options.policy = own_policy ? &callbacks_ : nullptr;
    return options;
  }

  SweptFirst policy_;
  const truce_policy callbacks_ = policy_.AsPolicy();
  truce::Object memory_;
  std::deque<size_t> free_pages_;
  std::vector<size_t> pages_;
  size_t used_ = 0;
};

}  // namespace

int main(int argc, char** argv) try {
  Heap heap(argc < 2 || std::string_view(argv[1]) != "default");
  Cell* live = nullptr;
  for (size_t i = 0; i < 128 * kCellsAPage; ++i) live = heap.Allocate(live, i);
  for (int round = 0; round < 14; ++round) {
    for (size_t i = 0; i < 64 * kCellsAPage; ++i) heap.Allocate(nullptr, i);
    heap.Collect(live);
  }
  uint64_t sum = 0;
  for (; live != nullptr; live = live->next) sum += live->payload.back();
  std::printf("sum %ju\npage-ins %ju\n", uintmax_t{sum}, uintmax_t{heap.memory().Stats().page_ins});
} catch (const truce::ObjectError& error) {
  std::fprintf(stderr, "collector: %s\n", error.what());
  return 1;
}
