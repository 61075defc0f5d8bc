// An object in the VM pool. The job's pager does the work (vmarb/user/pager/objects); this is its
// mapping, the connection, and the thread that answers.

#pragma once

#include <future>
#include <mutex>
#include <optional>
#include <thread>

#include "base/fd.h"
#include "vmarb/user/library/mapping.h"
#include "vmarb/user/library/upcalls.h"

namespace truce::library {

class PagedObject final : public truce_object {
 public:
  // `options` have been checked, and have a page size.
  explicit PagedObject(const truce_object_options& options);
  ~PagedObject() override;

  void Request(ObjectMessage::Kind request, size_t offset, size_t length) override;
  void SetMapped(bool mapped) override;
  void WriteAllBack() override;
  truce_stats Stats() const override;
  bool usable() const override { return getpid() == owner_; }

 private:
  ObjectChannel& channel() const { return *reinterpret_cast<ObjectChannel*>(channel_.data()); }
  int protection() const;
  void Open(const truce_object_options& options);
  void Listen();
  // Sends `request`, and returns the error of its answer.
  int Call(const ObjectMessage& request);
  bool Send(const ObjectMessage& message) const;

  const pid_t owner_ = getpid();
  const size_t page_size_;
  const unsigned flags_;
  const bool has_pager_;
  Mapping memory_;
  Mapping channel_;
  Fd socket_;
  std::optional<Upcalls> upcalls_;
  std::atomic<bool> mapped_ = true;

  std::mutex calling_;  // Held for the length of a call.
  std::mutex mutex_;    // For the next two.
  std::optional<std::promise<int>> answer_;
  bool hung_up_ = false;
  std::thread listener_;
};

}  // namespace truce::library
