// The daemon's end of a control socket.
//
// A client that floods or stalls harms only its own user:
//  1. One thread accepts and reads, and never waits for a client. It refuses users who have no
//  Role.
//  2. Each request runs on a thread of its own, kMostRunning at most for one user.
//  3. A user's other connections wait their turn. Beyond kMostWaiting, the oldest is dropped.

#pragma once

#include <sys/socket.h>

#include <atomic>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "base/fd.h"
#include "base/status.h"

namespace truce {

struct ControlAccess {
  uid_t owner = 0;
  std::optional<gid_t> group;
};

enum class Role {
  kOwner,   // The mount's owner, or root.
  kMember,  // Of the mount's group.
};

struct ControlRequest {
  std::vector<std::string> words;  // Never empty.
  ucred peer = {};
  Role role = Role::kMember;
};

struct ControlReply {
  std::string text;
  // If set, this takes over the connection, in blocking mode, once the text has been sent.
  std::function<void(Fd)> successor;
};

class ControlServer {
 public:
  static constexpr size_t kMostRunning = 8;
  static constexpr size_t kMostWaiting = 128;

  // Called from many threads at once. It may take as long as it needs.
  using Handler = std::function<absl::StatusOr<ControlReply>(const ControlRequest&)>;

  // Listens for the filesystem `device`.
  static absl::StatusOr<std::unique_ptr<ControlServer>> Start(dev_t device, ControlAccess access,
                                                              Handler handler);
  // Waits for the running requests, and sends their replies.
  ~ControlServer();

 private:
  struct Caller {
    Fd connection;
    ucred peer;
    Role role;
  };
  struct Worker {
    std::atomic<bool> done = false;
    std::jthread thread;
  };
  struct User {
    std::list<Caller> waiting;
    std::list<Worker> running;
  };

  ControlServer(Fd listener, Fd wakeup, ControlAccess access, Handler handler);

  void Loop();
  void Accept();
  // Starts the requests that have arrived, as far as the user's limit allows.
  void Dispatch(User& user);
  void Serve(Caller caller, const std::string& packet) const;
  void Wake() const;

  const Fd listener_;
  const Fd wakeup_;
  const ControlAccess access_;
  const Handler handler_;
  std::atomic<bool> stopping_ = false;
  std::map<uid_t, User> users_;  // Only `thread_` touches it.
  std::jthread thread_;
};

}  // namespace truce
