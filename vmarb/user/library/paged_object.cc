#include "vmarb/user/library/paged_object.h"

#include <poll.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <cerrno>
#include <csignal>

#include "vmarb/policy/policy.h"
#include "vmarb/user/library/failure.h"
#include "vmarb/user/library/pager_connection.h"
#include "vmarb/user/protocol/packet.h"

namespace truce::library {
namespace {

// The top of a mapping is never paged if it could be a thread's stack, so it is left unused.
constexpr size_t kUnusedTop = 2 * kPageSize;

constexpr size_t RoundUp(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

// Blocks until a message arrives. False if the pager has hung up.
bool ReceiveFromPager(int socket, ObjectMessage& message, Fd* fd = nullptr) {
  while (true) {
    pollfd readable = {socket, POLLIN};
    poll(&readable, 1, -1);
    Packet packet = ReceiveMessage(socket, message);
    if (fd != nullptr) *fd = std::move(packet.fd);
    if (packet.state != Packet::State::kNoneYet) return packet.state == Packet::State::kReceived;
  }
}

[[noreturn]] void FailRequest(ObjectMessage::Kind request, int error) {
  if (request == ObjectMessage::Kind::kPin && error == EDQUOT) {
    Fail(error, "cannot pin: a job may pin an eighth of the budget, or of its limit");
  }
  if (error == EPIPE) Fail(error, "the object has lost its connection to the job's pager");
  if (error == EBUSY) Fail(error, "a page of the object stays locked, or in use for I/O");
  FailTo("hand a page back to the object's pager", error);
}

}  // namespace

PagedObject::PagedObject(const truce_object_options& options)
    : page_size_(options.page_size),
      flags_(options.flags),
      has_pager_(options.pager != nullptr),
      memory_(Mapping::Anonymous(RoundUp(RoundUp(options.size, page_size_) + kUnusedTop, kRunSize),
                                 kRunSize, protection())),
      socket_(ConnectToPager()) {
  data = memory_.data();
  size = options.size;
  Open(options);
  upcalls_.emplace(*this, options, channel());

  struct SignalsBlocked {
    SignalsBlocked() {
      sigset_t all;
      sigfillset(&all);
      pthread_sigmask(SIG_SETMASK, &all, &before);
    }
    ~SignalsBlocked() { pthread_sigmask(SIG_SETMASK, &before, nullptr); }
    sigset_t before;
  } const blocked;
  listener_ = std::thread([this] { Listen(); });
}

PagedObject::~PagedObject() {
  // If the pager did not confirm the close, its agent might still drop pages at these addresses, so
  // they must never be reused.
  if (Call({.kind = ObjectMessage::Kind::kClose}) != 0) memory_.Retire();
  shutdown(socket_.get(), SHUT_RDWR);
  listener_.join();
}

void PagedObject::Request(ObjectMessage::Kind request, size_t offset, size_t length) {
  using enum ObjectMessage::Kind;
  const bool is_hint =
      request == kDeactivate || request == kWillNeed || request == kPin || request == kUnpin;
  const bool waits =
      request == kWriteBack || request == kFlush || request == kLock || request == kPin;
  if (!is_hint && !has_pager_) Fail(ENOTSUP, "this call is for an object that has a pager");
  if (!mapped_ && (request == kWillNeed || request == kPin)) Fail(EINVAL, "the object is unmapped");
  if (waits && std::this_thread::get_id() == listener_.get_id()) {
    Fail(EDEADLK, "a callback may not wait for its own object");
  }
  if (length == 0) return;
  const size_t first = offset / page_size_;
  const ObjectMessage message = {
      .kind = request, .first = first, .count = (offset + length - 1) / page_size_ + 1 - first};
  if (const int error = waits ? Call(message) : Send(message) ? 0 : EPIPE)
    FailRequest(request, error);
}

void PagedObject::SetMapped(bool mapped) {
  using enum ObjectMessage::Kind;
  if (!has_pager_) Fail(ENOTSUP, "this call is for an object that has a pager");
  if (mapped == mapped_) return;
  const bool keeps = (flags_ & TRUCE_KEEP_CACHED) != 0;
  // The pager cannot move pages out of memory that is not writable. Locking the object makes it
  // move them all out before the protection changes.
  const bool locks = keeps && (flags_ & TRUCE_READ_ONLY) == 0;
  if (!mapped) {
    Request(kUnpin, 0, size);
    if (locks) Request(kLock, 0, size);
    if (!keeps) Request(kFlush, 0, size);
  }
  memory_.Protect(mapped ? protection() : PROT_NONE);
  mapped_ = mapped;
  if (mapped && locks) Request(kUnlock, 0, size);
}

void PagedObject::WriteAllBack() {
  if (std::this_thread::get_id() == listener_.get_id()) {
    Fail(EDEADLK, "a callback may not destroy its own object");
  }
  if (has_pager_ && (flags_ & TRUCE_READ_ONLY) == 0)
    Request(ObjectMessage::Kind::kWriteBack, 0, size);
}

truce_stats PagedObject::Stats() const {
  const ObjectCounters& counters = channel().counters;
  return {counters.cached,    counters.pinned,    counters.page_ins,
          counters.evictions, counters.overruled, counters.double_paged};
}

int PagedObject::protection() const {
  return (flags_ & TRUCE_READ_ONLY) != 0 ? PROT_READ : PROT_READ | PROT_WRITE;
}

void PagedObject::Open(const truce_object_options& options) {
  const auto begin = reinterpret_cast<uint64_t>(data);
  ObjectSetup setup = {.events = options.policy != nullptr ? options.policy->events : 0,
                       .range = {begin, begin + RoundUp(size, page_size_)},
                       .page_size = page_size_,
                       .has_pager = has_pager_,
                       .has_policy = options.policy != nullptr,
                       .read_only = (flags_ & TRUCE_READ_ONLY) != 0};
  if (options.policy_name != nullptr) {
    FindPolicy(options.policy_name)
        ->name.copy(setup.policy_name.data(), setup.policy_name.size() - 1);
  }
  SendMessage(socket_.get(), setup);
  ObjectMessage answer;
  Fd shared;
  if (!ReceiveFromPager(socket_.get(), answer, &shared)) answer.error = ENOTSUP;
  if (answer.error == ENOTSUP) {
    Fail(ENOTSUP,
         "cannot make a memory object: this process cannot be paged, or its mount is gone");
  }
  if (answer.error == EPROTO) Fail(EPROTO, "this libtruce does not fit the running Truce");
  if (answer.error == EMFILE) Fail(EMFILE, "cannot make a memory object: there are too many");
  if (answer.error != 0) FailTo("make a memory object", answer.error);
  channel_ = Mapping::OfFile(shared.get(), sizeof(ObjectChannel), PROT_READ | PROT_WRITE);
  channel_.KeepFromChildren();
}

void PagedObject::Listen() {
  pthread_setname_np(pthread_self(), "truce-object");
  const auto answer = [this](int error, bool hung_up) {
    const std::lock_guard lock(mutex_);
    hung_up_ = hung_up;
    if (answer_) std::exchange(answer_, std::nullopt)->set_value(error);
  };
  for (ObjectMessage message; ReceiveFromPager(socket_.get(), message);) {
    if (message.kind == ObjectMessage::Kind::kDone) {
      answer(message.error, false);
    } else if (const std::optional<ObjectMessage> reply = upcalls_->Serve(message)) {
      Send(*reply);
    }
  }
  answer(EPIPE, true);
}

int PagedObject::Call(const ObjectMessage& request) {
  const std::lock_guard one_at_a_time(calling_);
  std::future<int> answer;
  {
    const std::lock_guard lock(mutex_);
    if (hung_up_) return EPIPE;
    answer = answer_.emplace().get_future();
  }
  return Send(request) ? answer.get() : EPIPE;
}

bool PagedObject::Send(const ObjectMessage& message) const {
  ssize_t sent = -1;
  do {
    sent = send(socket_.get(), &message, sizeof(message), MSG_NOSIGNAL);
  } while (sent < 0 && (errno == EINTR || errno == ENOBUFS || errno == ENOMEM));
  return sent >= 0;
}

}  // namespace truce::library
