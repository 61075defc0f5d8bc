#include "vmarb/user/pager/depot.h"

#include <poll.h>

#include <cstring>

#include "vmarb/user/protocol/agent_messages.h"

namespace truce {

Depot::~Depot() {
  while (!being_written_.empty()) {
    pollfd finished = {event_fd(), POLLIN};
    poll(&finished, 1, -1);
    CollectWrites({});
  }
}

Slice Depot::Accept(PageBuffer pages, Instant last_access) {
  const auto count = static_cast<uint32_t>(pages.pages());
  return {std::make_shared<Parcel>(home_, std::move(pages), last_access), 0, count};
}

void Depot::Queue(Parcel& parcel) {
  if (parcel.tier() == Parcel::Tier::kHeld && !parcel.is_linked()) held_.insert(parcel);
}

void Depot::PageOutHeld(Instant now) {
  Parcel& parcel = *held_.begin();
  parcel.unlink();
  ConfirmTwins(parcel);
  const Frames before = parcel.resident();
  counters_.page_outs += parcel.Pack().count();
  freed_ += before - parcel.resident();
  parcel.packed_at = now;
  if (parcel.tier() == Parcel::Tier::kOnDisk) return;
  if (parcel.compressed_well()) {
    compressed_.insert(parcel);
  } else {
    StartWrite(parcel);
  }
}

void Depot::WriteCompressed() {
  Parcel& parcel = *compressed_.begin();
  parcel.unlink();
  StartWrite(parcel);
}

void Depot::CollectWrites(Instant now) {
  for (const int error : home_.swap.FinishedWrites()) {
    const std::shared_ptr<Parcel> parcel = std::move(being_written_.front());
    being_written_.pop_front();
    writing_ -= parcel->resident();
    swap_error_ = error;
    if (error == 0) {
      freed_ += parcel->resident();
      counters_.swap_writes += parcel->resident().count();
    } else {
      compressed_.insert(*parcel);
      retry_at_ = now + kSwapRetry;
    }
    parcel->FinishWrite(error == 0);
  }
}

void Depot::NoteDropped(Frames frames) {
  freed_ += frames;
  counters_.page_outs += frames.count();
}

void Depot::ConfirmTwins(Parcel& parcel) {
  for (uint32_t page = 0; page < parcel.size(); ++page) {
    const Slice* twin = parcel.TwinOf(page);
    if (twin == nullptr) continue;
    const std::byte* old_content = reader_.Read(*twin, parcel.size() - page - 1);
    if (old_content == nullptr ||
        std::memcmp(old_content, parcel.memory().page(page), kPageSize) != 0) {
      parcel.ForgetTwin(page);
    }
  }
}

void Depot::StartWrite(Parcel& parcel) {
  writing_ += parcel.StartWrite();
  being_written_.push_back(parcel.shared_from_this());
}

}  // namespace truce
