#include "vmarb/user/library/upcalls.h"

#include <algorithm>
#include <cerrno>

namespace truce::library {

static_assert(TRUCE_EVENT_BIT(TRUCE_PAGE_LEFT) == BitOf(PageEvent::kLeft) &&
              TRUCE_EVENT_BIT(TRUCE_PAGE_CLEANED) == BitOf(PageEvent::kCleaned));

Upcalls::Upcalls(truce_object& object, const truce_object_options& options, ObjectChannel& channel)
    : object_(object),
      page_size_(options.page_size),
      pager_(options.pager != nullptr ? *options.pager : truce_pager()),
      policy_(options.policy != nullptr ? *options.policy : truce_policy()),
      channel_(channel) {}

std::optional<ObjectMessage> Upcalls::Serve(const ObjectMessage& request) {
  using enum ObjectMessage::Kind;
  switch (request.kind) {
    case kRead:
      Read(request.count);
      return request;
    case kAskToUnlock:
      if (pager_.unlock_request != nullptr) {
        pager_.unlock_request(pager_.context, &object_, OffsetOf(request.first),
                              SizeOf(request.first));
      }
      return ObjectMessage{.kind = kRead};
    case kWrite:
      Write(request.count);
      return request;
    case kChoose:
      EmptyRing();
      return ObjectMessage{.kind = kChoose, .count = Choose(request.count)};
    default:
      EmptyRing();
      return std::nullopt;
  }
}

void Upcalls::Read(size_t count) {
  Transfer& transfer = channel_.reading;
  for (size_t i = 0; i < count; ++i) {
    const uint64_t page = transfer.pages[i];
    std::byte* content = &transfer.content[i * page_size_];
    // Zero the buffer, so that a callback that fills only part of it exposes no earlier page's
    // data.
    std::fill_n(content, page_size_, std::byte());
    const truce_data result = pager_.read(pager_.context, OffsetOf(page), content, SizeOf(page));
    if (result == TRUCE_DATA_UNAVAILABLE) std::fill_n(content, page_size_, std::byte());
    transfer.errors[i] =
        result == TRUCE_DATA_PROVIDED || result == TRUCE_DATA_UNAVAILABLE ? 0 : EIO;
  }
}

void Upcalls::Write(size_t count) {
  Transfer& transfer = channel_.writing;
  for (size_t i = 0; i < count; ++i) {
    const uint64_t page = transfer.pages[i];
    const int error = pager_.write(pager_.context, OffsetOf(page),
                                   &transfer.content[i * page_size_], SizeOf(page));
    transfer.errors[i] = error < 0 ? EIO : error;
  }
}

size_t Upcalls::Choose(size_t count) {
  std::array<size_t, kRunPages> named{};
  count = std::min(count, policy_.choose(policy_.context, named.data(), count));
  size_t victims = 0;
  for (size_t i = 0; i < count; ++i) {
    if (known_.erase(named[i]) > 0) channel_.victims[victims++] = named[i];
  }
  return victims;
}

void Upcalls::EmptyRing() {
  for (uint64_t next = channel_.events_read; next != channel_.events_written;) {
    for (const uint64_t end = channel_.events_written; next != end; ++next) {
      const uint64_t entry = channel_.ring[next % ObjectChannel::kRingSize];
      Notify(static_cast<PageEvent>(entry), entry >> ObjectChannel::kEventBits);
    }
    channel_.events_read = next;
  }
}

void Upcalls::Notify(PageEvent event, size_t page) {
  if (event == PageEvent::kAllLeft) {
    for (const size_t known : std::exchange(known_, {})) {
      policy_.notify(policy_.context, TRUCE_PAGE_LEFT, known);
    }
    return;
  }
  const bool is_news = event == PageEvent::kEntered ? known_.insert(page).second
                       : event == PageEvent::kLeft  ? known_.erase(page) > 0
                                                    : known_.contains(page);
  if (is_news) policy_.notify(policy_.context, static_cast<truce_event>(event), page);
}

}  // namespace truce::library
