#include "vmarb/user/pager/swap/evicted_page_store.h"

#include <poll.h>

#include <cstring>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

EvictedPageStore::~EvictedPageStore() {
  while (!being_written_.empty()) {
    pollfd finished = {event_fd(), POLLIN};
    poll(&finished, 1, -1);
    CollectWrites({});
  }
}

Slice EvictedPageStore::Accept(PageBuffer pages, Instant last_access) {
  const auto count = static_cast<uint32_t>(pages.pages());
  return {std::make_shared<PageBatch>(storage_, std::move(pages), last_access), 0, count};
}

void EvictedPageStore::Queue(PageBatch& batch) {
  if (batch.tier() == PageBatch::Tier::kHeld && !batch.is_linked()) held_.insert(batch);
}

void EvictedPageStore::PageOutHeld(Instant now) {
  PageBatch& batch = *held_.begin();
  batch.unlink();
  ConfirmSwapCopies(batch);
  const Frames before = batch.resident();
  counters_.page_outs += batch.Pack().count();
  freed_ += before - batch.resident();
  batch.packed_at = now;
  if (batch.tier() == PageBatch::Tier::kOnDisk) return;
  if (batch.compressed_well()) {
    compressed_.insert(batch);
  } else {
    StartWrite(batch);
  }
}

void EvictedPageStore::WriteCompressed() {
  PageBatch& batch = *compressed_.begin();
  batch.unlink();
  StartWrite(batch);
}

void EvictedPageStore::CollectWrites(Instant now) {
  for (const int error : storage_.swap.FinishedWrites()) {
    const std::shared_ptr<PageBatch> batch = std::move(being_written_.front());
    being_written_.pop_front();
    writing_ -= batch->resident();
    swap_error_ = error;
    if (error == 0) {
      freed_ += batch->resident();
      counters_.swap_writes += batch->resident().count();
    } else {
      compressed_.insert(*batch);
      retry_at_ = now + kSwapRetry;
    }
    batch->FinishWrite(error == 0);
  }
}

void EvictedPageStore::NoteDropped(Frames frames) {
  freed_ += frames;
  counters_.page_outs += frames.count();
}

void EvictedPageStore::ConfirmSwapCopies(PageBatch& batch) {
  for (uint32_t page = 0; page < batch.size(); ++page) {
    const Slice* swap_copy = batch.SwapCopyOf(page);
    if (swap_copy == nullptr) continue;
    const std::byte* old_content = reader_.Read(*swap_copy, batch.size() - page - 1);
    if (old_content == nullptr ||
        std::memcmp(old_content, batch.memory().page(page), kPageSize) != 0) {
      batch.ForgetSwapCopy(page);
    }
  }
}

void EvictedPageStore::StartWrite(PageBatch& batch) {
  writing_ += batch.StartWrite();
  being_written_.push_back(batch.shared_from_this());
}

}  // namespace truce
