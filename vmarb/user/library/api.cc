// The C functions: they check their arguments, and let no exception out.

#include <truce/truce.h>

#include <bit>
#include <cerrno>
#include <cstring>

#include "vmarb/user/library/failure.h"
#include "vmarb/user/library/paged_object.h"
#include "vmarb/user/library/shared_object.h"
#include "vmarb/user/protocol/page_events.h"

namespace truce::library {
namespace {

using RequestKind = ObjectMessage::Kind;

constexpr size_t kLargestObject = size_t{1} << 46;
// The size of the options in the first release. Programs built against it must keep working.
constexpr size_t kFirstOptionsSize = offsetof(truce_object_options, policy) + sizeof(void*);

thread_local std::string last_error;

template <typename Body>
int Guarded(Body body) noexcept {
  try {
    body();
    return 0;
  } catch (Failure& failure) {
    last_error.swap(failure.reason);
    return failure.code;
  } catch (const std::bad_alloc&) {
    last_error = "out of memory";
    return ENOMEM;
  } catch (const std::system_error& error) {
    last_error = error.what();
    return error.code().value();
  }
}

template <typename T>
T& Given(T* pointer, const char* what) {
  if (pointer == nullptr) Fail(EINVAL, "{} is null", what);
  return *pointer;
}

template <typename Object>
Object& Usable(Object* object) {
  if (!Given(object, "the object").usable()) Fail(ESRCH, "the object is the parent process's");
  return *object;
}

void CheckPolicyName(const char* name) {
  const std::string why = WhyNotLivePolicy(&Given(name, "the policy's name"));
  if (!why.empty()) Fail(EINVAL, "{}", why);
}

truce_object_options Checked(const truce_object_options& given) {
  if (given.struct_size < kFirstOptionsSize || given.struct_size > sizeof(given)) {
    Fail(EINVAL,
         "the options do not start from TRUCE_OBJECT_OPTIONS_INIT, or are of a later libtruce");
  }
  truce_object_options options = {};
  std::memcpy(&options, &given, given.struct_size);
  if (options.page_size == 0) options.page_size = kPageSize;
  const bool read_only = (options.flags & TRUCE_READ_ONLY) != 0;

  if (options.size == 0 || options.size > kLargestObject) {
    Fail(EINVAL, "an object has from 1 byte to 64 TiB, not {} bytes", options.size);
  }
  if (!std::has_single_bit(options.page_size) || options.page_size < kPageSize ||
      options.page_size > kRunSize) {
    Fail(EINVAL, "a page size is a power of two from 4 KiB to 1 MiB, not {}", options.page_size);
  }
  if ((options.flags & ~unsigned{TRUCE_READ_ONLY | TRUCE_KEEP_CACHED}) != 0) {
    Fail(EINVAL, "unknown flags in {:#x}", options.flags);
  }
  if (const truce_pager* pager = options.pager) {
    if (pager->read == nullptr || (pager->write == nullptr && !read_only)) {
      Fail(EINVAL, "a pager needs a read callback, and a write callback unless it is read-only");
    }
  } else if (options.flags != 0) {
    Fail(EINVAL, "TRUCE_READ_ONLY and TRUCE_KEEP_CACHED are for an object that has a pager");
  }
  if (const truce_policy* policy = options.policy) {
    if (options.policy_name != nullptr) Fail(EINVAL, "give a policy or its name, not both");
    if (policy->notify == nullptr || policy->choose == nullptr) {
      Fail(EINVAL, "a policy needs a notify and a choose callback");
    }
  }
  if (options.policy_name != nullptr) CheckPolicyName(options.policy_name);
  return options;
}

int OnRange(truce_object* object, RequestKind request, size_t offset, size_t size) {
  return Guarded([&] {
    if (offset > Usable(object).size || size > object->size - offset) {
      Fail(ERANGE, "{} bytes at {} do not lie in an object of {}", size, offset, object->size);
    }
    object->Request(request, offset, size);
  });
}

void NotifyCopy(void* policy, truce_event event, size_t page) {
  Tell(*static_cast<Policy*>(policy), static_cast<PageEvent>(event), page);
}

size_t ChooseByCopy(void* policy, size_t* pages, size_t count) {
  return std::ranges::copy(EvictFrom(*static_cast<Policy*>(policy), count), pages).out - pages;
}

}  // namespace
}  // namespace truce::library

using namespace truce;
using namespace truce::library;

int truce_policy_create(const char* name, truce_policy* policy) {
  return Guarded([&] {
    CheckPolicyName(name);
    truce_policy& result = Given(policy, "the place for the policy");
    Policy* copy = MakeLivePolicy(name).release();
    result = {copy, EventsWantedBy(*copy), NotifyCopy, ChooseByCopy};
  });
}

void truce_policy_destroy(truce_policy* policy) {
  if (policy == nullptr || policy->choose != ChooseByCopy) return;
  delete static_cast<Policy*>(std::exchange(*policy, {}).context);
}

int truce_object_create(const truce_object_options* options, truce_object** object) {
  return Guarded([&] {
    truce_object*& result = Given(object, "the place for the object");
    result = new PagedObject(Checked(Given(options, "the pointer to the options")));
  });
}

int truce_object_share(int fd, size_t size, unsigned flags, truce_object** object) {
  return Guarded([&] {
    truce_object*& result = Given(object, "the place for the object");
    result = new SharedObject(fd, size, flags);
  });
}

int truce_object_destroy(truce_object* object) {
  return Guarded([&] {
    if (object != nullptr && object->usable()) object->WriteAllBack();
    truce_object_discard(object);
  });
}

void truce_object_discard(truce_object* object) {
  // A child of fork has neither the object's thread nor its memory, and must leave its locks alone.
  if (object != nullptr && object->usable()) delete object;
}

void* truce_object_data(const truce_object* object) {
  return object != nullptr ? object->data : nullptr;
}

size_t truce_object_size(const truce_object* object) {
  return object != nullptr ? object->size : 0;
}

int truce_object_stats(const truce_object* object, truce_stats* stats, size_t stats_size) {
  return Guarded([&] {
    const truce_stats all = Usable(object).Stats();
    std::memset(&Given(stats, "the place for the figures"), 0, stats_size);
    std::memcpy(stats, &all, std::min(stats_size, sizeof(all)));
  });
}

int truce_write_back(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kWriteBack, offset, size);
}

int truce_flush(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kFlush, offset, size);
}

int truce_lock(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kLock, offset, size);
}

int truce_unlock(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kUnlock, offset, size);
}

int truce_unmap(truce_object* object) {
  return Guarded([&] { Usable(object).SetMapped(false); });
}

int truce_map(truce_object* object) {
  return Guarded([&] { Usable(object).SetMapped(true); });
}

int truce_deactivate(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kDeactivate, offset, size);
}

int truce_will_need(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kWillNeed, offset, size);
}

int truce_pin(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kPin, offset, size);
}

int truce_unpin(truce_object* object, size_t offset, size_t size) {
  return OnRange(object, RequestKind::kUnpin, offset, size);
}

const char* truce_last_error() { return last_error.c_str(); }
