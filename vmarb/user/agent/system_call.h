// The agent keeps to bare system calls. libc does not know its thread, which therefore has no
// errno. The rest of libc may also allocate, take a lock or touch memory that is paged out.

#pragma once

#include <sys/syscall.h>

#include <cerrno>
#include <cstdint>
#include <utility>

namespace truce::agent {

// The result, or minus the errno.
[[gnu::always_inline]] inline long SystemCall(long number, long a = 0, long b = 0, long c = 0,
                                              long d = 0, long e = 0, long f = 0) {
#if defined(__x86_64__)
  register long r10 asm("r10") = d;
  register long r8 asm("r8") = e;
  register long r9 asm("r9") = f;
  asm volatile("syscall"
               : "+a"(number)
               : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
               : "rcx", "r11", "memory");
  return number;
#elif defined(__aarch64__)
  register long x8 asm("x8") = number;
  register long x0 asm("x0") = a;
  register long x1 asm("x1") = b;
  register long x2 asm("x2") = c;
  register long x3 asm("x3") = d;
  register long x4 asm("x4") = e;
  register long x5 asm("x5") = f;
  asm volatile("svc 0"
               : "+r"(x0)
               : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
               : "memory");
  return x0;
#else
#error "the agent makes system calls only on x86-64 and AArch64"
#endif
}

// The same, for arguments of any type.
template <typename... Args>
long Call(long number, Args... args) {
  return SystemCall(number, (long)args...);  // NOLINT(google-readability-casting)
}

class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(long fd) : fd_(static_cast<int>(fd)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  ~Descriptor() {
    if (valid()) Call(SYS_close, fd_);
  }

  bool valid() const { return fd_ >= 0; }
  int get() const { return fd_; }
  int Release() { return std::exchange(fd_, -1); }

 private:
  int fd_ = -1;
};

using SignalSet = uint64_t;

constexpr SignalSet SetOf(int signal) { return SignalSet{1} << (signal - 1); }

inline constexpr SignalSet kAllSignals = ~SignalSet{0};
// Two signals that libc reserves, so programs do not use them. The first wakes the agent's thread.
// libc sends the second to all of its own threads on setuid, and waits for them.
inline constexpr int kWakeSignal = 32;
inline constexpr int kSetxidSignal = 33;

// Returns the mask that it replaces.
inline SignalSet SetSignalMask(SignalSet blocked) {
  constexpr int kSetMask = 2;
  SignalSet before = 0;
  Call(SYS_rt_sigprocmask, kSetMask, &blocked, &before, sizeof(blocked));
  return before;
}

}  // namespace truce::agent
