// The pager's end of the connection for one memory object, and the memory that it shares.

#pragma once

#include <algorithm>
#include <memory>
#include <optional>

#include "base/fd.h"
#include "base/units.h"
#include "vmarb/user/protocol/object_messages.h"
#include "vmarb/user/protocol/range_map.h"

namespace truce {

class ObjectLink {
 public:
  // Answers the library. Null, after a refusal, if `setup` makes no sense or memory is lacking.
  static std::unique_ptr<ObjectLink> Accept(Fd socket, const ObjectSetup& setup);
  static void Refuse(const Fd& socket, int error);

  ObjectLink(Fd socket, const ObjectSetup& setup, ObjectChannel* channel)
      : socket_(std::move(socket)), setup_(setup), channel_(channel) {}
  ObjectLink(const ObjectLink&) = delete;
  ObjectLink& operator=(const ObjectLink&) = delete;
  ~ObjectLink();

  int fd() const { return socket_.get(); }
  // False once the library has hung up or said something out of turn.
  bool open() const { return socket_.valid(); }
  void Close() { socket_.Reset(); }
  void Send(const ObjectMessage& message);
  std::optional<ObjectMessage> Receive();

  // The program can change any of it at any time.
  ObjectChannel& channel() const { return *channel_; }

  const ObjectSetup& setup() const { return setup_; }
  Range range() const { return setup_.range; }
  uint64_t page_size() const { return setup_.page_size; }
  // In pages.
  size_t batch_size() const { return kRunSize / page_size(); }
  size_t transfer_size() const { return std::min(Transfer::kMostPages, batch_size()); }
  // The most memory that this object's channel can come to use.
  Frames footprint() const;
  // The object's page that holds `address`, and its number.
  Range PageAround(uint64_t address) const { return RunAround(address, page_size()); }
  uint64_t NumberOf(uint64_t address) const { return (address - range().begin) / page_size(); }
  // Empty unless they all lie in the object.
  Range Pages(uint64_t first, uint64_t count) const;
  // Those that `part` of the object touches.
  std::vector<Range> PagesIn(Range part) const;

 private:
  Fd socket_;
  const ObjectSetup setup_;
  ObjectChannel* const channel_;
};

}  // namespace truce
