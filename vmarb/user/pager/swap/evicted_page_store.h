// Keeps the pages that were evicted from a job's processes, and moves them, oldest first, from RAM
// to the compressed tier and on to swap.

#pragma once

#include <boost/intrusive/set.hpp>
#include <deque>
#include <memory>
#include <optional>

#include "base/units.h"
#include "vmarb/user/pager/swap/batch_reader.h"
#include "vmarb/user/pager/swap/page_batch.h"
#include "vmarb/user/protocol/job_messages.h"

namespace truce {

// Outlives every Slice.
class EvictedPageStore {
 public:
  // How long a failed write keeps the next from being tried.
  static constexpr Duration kSwapRetry = std::chrono::seconds(1);

  explicit EvictedPageStore(Fd swap_file) : storage_(std::move(swap_file)) {}
  ~EvictedPageStore();

  // Makes a held batch. It stays in RAM unless it is queued. Probes are never queued.
  Slice Accept(PageBuffer pages, Instant last_access);
  // Does nothing to a batch that is queued already, or no longer held.
  void Queue(PageBatch& batch);

  // The batches that are next in each tier, or null.
  const PageBatch* NextHeld() const { return held_.empty() ? nullptr : &*held_.begin(); }
  const PageBatch* NextCompressed() const {
    return compressed_.empty() ? nullptr : &*compressed_.begin();
  }
  // PageOutHeld requires a NextHeld batch, and WriteCompressed a NextCompressed one.
  void PageOutHeld(Instant now);
  void WriteCompressed();
  void CollectWrites(Instant now);

  // These count pages that go back to a program's own pager, and so may never need swap.
  void StartLaundry(Frames frames) { laundry_ += frames; }
  void FinishLaundry(Frames frames) { laundry_ -= frames; }
  void NoteDropped(Frames frames);

  BatchReader& reader() { return reader_; }
  PagingCounters& counters() { return counters_; }
  int event_fd() const { return storage_.swap.event_fd(); }

  Frames held() const { return storage_.held; }
  Frames compressed() const { return storage_.compressed - writing_; }
  Frames writing() const { return writing_ + laundry_; }
  // All frames that paging out has freed so far.
  Frames freed() const { return freed_; }
  // The errno of the last write, or 0.
  int swap_error() const { return swap_error_; }
  bool CanPageOut(Instant now) const { return swap_error_ == 0 || now >= retry_at_; }

 private:
  struct OlderFirst {
    bool operator()(const PageBatch& a, const PageBatch& b) const {
      return a.last_access() < b.last_access();
    }
  };
  using ByAge = boost::intrusive::multiset<PageBatch, boost::intrusive::compare<OlderFirst>,
                                           boost::intrusive::constant_time_size<false>>;

  // Compares each page of `batch` byte for byte with its suggested swap copy, and forgets the
  // copies that differ. A matching checksum does not prove that a page is unchanged.
  void ConfirmSwapCopies(PageBatch& batch);
  void StartWrite(PageBatch& batch);

  BatchStorage storage_;
  BatchReader reader_{storage_.swap};
  ByAge held_;
  ByAge compressed_;
  std::deque<std::shared_ptr<PageBatch>> being_written_;
  Frames writing_;
  Frames laundry_;
  Frames freed_;
  PagingCounters counters_;
  int swap_error_ = 0;
  Instant retry_at_;
};

}  // namespace truce
