// Where a job's pages are while they are away from their processes, and the order in which they
// move on from RAM to the compressed tier and to swap.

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

  explicit EvictedPageStore(Fd swap_file) : home_(std::move(swap_file)) {}
  ~EvictedPageStore();

  // Makes a held batch. It is never paged out until it is queued: a probe is not.
  Slice Accept(PageBuffer pages, Instant last_access);
  // Does nothing to a batch that is queued already, or no longer held.
  void Queue(PageBatch& batch);

  // The batches that are next in each tier, or null.
  const PageBatch* NextHeld() const { return held_.empty() ? nullptr : &*held_.begin(); }
  const PageBatch* NextCompressed() const {
    return compressed_.empty() ? nullptr : &*compressed_.begin();
  }
  // Each needs such a batch.
  void PageOutHeld(Instant now);
  void WriteCompressed();
  void CollectWrites(Instant now);

  // For pages that go back to a program's own pager, and so may never need swap.
  void StartLaundry(Frames frames) { laundry_ += frames; }
  void FinishLaundry(Frames frames) { laundry_ -= frames; }
  void NoteDropped(Frames frames);

  BatchReader& reader() { return reader_; }
  PagingCounters& counters() { return counters_; }
  int event_fd() const { return home_.swap.event_fd(); }

  Frames held() const { return home_.held; }
  Frames compressed() const { return home_.compressed - writing_; }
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

  // Keeps only those twins of `batch` that are equal byte for byte. A checksum is no proof.
  void ConfirmSwapCopies(PageBatch& batch);
  void StartWrite(PageBatch& batch);

  BatchStorage home_;
  BatchReader reader_{home_.swap};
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
