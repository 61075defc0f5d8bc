#include "vmarb/user/pager/objects/object_link.h"

#include <sys/mman.h>
#include <unistd.h>

#include <bit>
#include <cerrno>

#include "vmarb/user/protocol/packet.h"

namespace truce {
namespace {

bool MakesSense(const ObjectSetup& setup) {
  return std::has_single_bit(setup.page_size) && setup.page_size >= kPageSize &&
         setup.page_size <= kRunSize && !setup.range.empty() &&
         setup.range.end <= kAllAddresses.end && setup.range.begin % kRunSize == 0 &&
         setup.range.size() % setup.page_size == 0 && setup.policy_name.back() == '\0' &&
         (setup.has_pager != 0 || setup.read_only == 0);
}

}  // namespace

std::unique_ptr<ObjectLink> ObjectLink::Accept(Fd socket, const ObjectSetup& setup) {
  if (setup.protocol != kObjectProtocol || !MakesSense(setup)) {
    Refuse(socket, EPROTO);
    return nullptr;
  }
  // Sealed, since a program that shrank it would end the pager with SIGBUS.
  const Fd memory(memfd_create("truce-object", MFD_CLOEXEC | MFD_ALLOW_SEALING));
  void* channel = MAP_FAILED;
  if (memory.valid() && ftruncate(memory.get(), sizeof(ObjectChannel)) == 0 &&
      fcntl(memory.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0) {
    channel =
        mmap(nullptr, sizeof(ObjectChannel), PROT_READ | PROT_WRITE, MAP_SHARED, memory.get(), 0);
  }
  if (channel == MAP_FAILED) {
    Refuse(socket, errno);
    return nullptr;
  }
  SendMessage(socket.get(), ObjectMessage(), std::array{memory.get()});
  return std::make_unique<ObjectLink>(std::move(socket), setup,
                                      static_cast<ObjectChannel*>(channel));
}

void ObjectLink::Refuse(const Fd& socket, int error) {
  SendMessage(socket.get(), ObjectMessage{.error = error});
}

ObjectLink::~ObjectLink() { munmap(channel_, sizeof(ObjectChannel)); }

void ObjectLink::Send(const ObjectMessage& message) {
  if (open() && !SendMessage(fd(), message)) Close();
}

std::optional<ObjectMessage> ObjectLink::Receive() {
  ObjectMessage message;
  const Packet::State state = ReceiveMessage(fd(), message).state;
  if (state == Packet::State::kClosed) Close();
  return state == Packet::State::kReceived ? std::optional(message) : std::nullopt;
}

Frames ObjectLink::footprint() const {
  const uint64_t transfers = setup_.has_pager == 0 ? 0 : setup_.read_only == 0 ? 2 : 1;
  const uint64_t size = (setup_.has_policy == 0 ? kPageSize : offsetof(ObjectChannel, reading)) +
                        transfers * (kPageSize + transfer_size() * page_size());
  return FramesOf({0, size});
}

Range ObjectLink::Pages(uint64_t first, uint64_t count) const {
  const uint64_t pages = NumberOf(range().end);
  if (first > pages || count > pages - first) return {};
  const uint64_t begin = range().begin + first * page_size();
  return {begin, begin + count * page_size()};
}

std::vector<Range> ObjectLink::PagesIn(Range part) const {
  std::vector<Range> pages;
  for (; !part.empty(); part.begin = pages.back().end) pages.push_back(PageAround(part.begin));
  return pages;
}

}  // namespace truce
