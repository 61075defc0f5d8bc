// libtruce for C++17: owning handles, with exceptions for errors. truce.h says what each call does.

#ifndef TRUCE_TRUCE_HPP_
#define TRUCE_TRUCE_HPP_

#include <truce/truce.h>

#include <cstddef>
#include <memory>
#include <system_error>

namespace truce {

class ObjectError : public std::system_error {
 public:
  explicit ObjectError(int code)
      : std::system_error(code, std::generic_category()), reason_(truce_last_error()) {}
  const char* what() const noexcept override { return reason_.what(); }

  static void Check(int code) {
    if (code != 0) throw ObjectError(code);
  }

 private:
  std::runtime_error reason_;
};

struct ObjectOptions : truce_object_options {
  explicit ObjectOptions(size_t bytes) : truce_object_options TRUCE_OBJECT_OPTIONS_INIT {
    size = bytes;
  }
};

// A copy of a built-in policy that runs in this process. It must outlive its object.
class PolicyCopy {
 public:
  explicit PolicyCopy(const char* name) { ObjectError::Check(truce_policy_create(name, &policy_)); }
  PolicyCopy(const PolicyCopy&) = delete;
  PolicyCopy& operator=(const PolicyCopy&) = delete;
  ~PolicyCopy() { truce_policy_destroy(&policy_); }

  const truce_policy* get() const { return &policy_; }

 private:
  truce_policy policy_{};
};

// Its destructor writes dirty pages back, but cannot report a failure. Close does.
class Object {
 public:
  explicit Object(const truce_object_options& options) {
    truce_object* object = nullptr;
    ObjectError::Check(truce_object_create(&options, &object));
    object_.reset(object);
  }
  static Object Share(int fd, size_t size = 0, unsigned flags = 0) {
    truce_object* object = nullptr;
    ObjectError::Check(truce_object_share(fd, size, flags, &object));
    return Object(object);
  }

  void Close() {
    ObjectError::Check(truce_object_destroy(get()));
    static_cast<void>(object_.release());
  }

  truce_object* get() const { return object_.get(); }
  template <typename T = std::byte>
  T* data() const {
    return static_cast<T*>(truce_object_data(get()));
  }
  size_t size() const { return truce_object_size(get()); }
  truce_stats Stats() const {
    truce_stats stats{};
    ObjectError::Check(truce_object_stats(get(), &stats, sizeof(stats)));
    return stats;
  }

  void WriteBack(size_t at, size_t size) const {
    ObjectError::Check(truce_write_back(get(), at, size));
  }
  void Flush(size_t at, size_t size) const { ObjectError::Check(truce_flush(get(), at, size)); }
  void Lock(size_t at, size_t size) const { ObjectError::Check(truce_lock(get(), at, size)); }
  void Unlock(size_t at, size_t size) const { ObjectError::Check(truce_unlock(get(), at, size)); }
  void Unmap() const { ObjectError::Check(truce_unmap(get())); }
  void Map() const { ObjectError::Check(truce_map(get())); }
  void Deactivate(size_t at, size_t size) const {
    ObjectError::Check(truce_deactivate(get(), at, size));
  }
  void WillNeed(size_t at, size_t size) const {
    ObjectError::Check(truce_will_need(get(), at, size));
  }
  void Pin(size_t at, size_t size) const { ObjectError::Check(truce_pin(get(), at, size)); }
  void Unpin(size_t at, size_t size) const { ObjectError::Check(truce_unpin(get(), at, size)); }

 private:
  struct Destroy {
    void operator()(truce_object* object) const {
      if (truce_object_destroy(object) != 0) truce_object_discard(object);
    }
  };

  explicit Object(truce_object* object) : object_(object) {}

  std::unique_ptr<truce_object, Destroy> object_;
};

}  // namespace truce

#endif  // TRUCE_TRUCE_HPP_
