#include "vmarb/user/library/pager_connection.h"

#include <dlfcn.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdlib>
#include <mutex>
#include <string>

#include "vmarb/user/library/failure.h"
#include "vmarb/user/protocol/object_messages.h"

namespace truce::library {
namespace {

// Starts a new pager by running a shell under `truce run`. The shell keeps the pager alive until
// this process has joined its job.
class PagerHolder {
 public:
  explicit PagerHolder(const std::string& run_command) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
      FailTo("start a pager", errno);
    }
    socket_.Reset(ends[0]);
    const Fd theirs(ends[1]);
    std::string script =
        "exec " + run_command + " -- /bin/sh -c 'echo \"$" + kPagerVariable + "\"; read -r line'";
    std::array<char*, 4> argv = {const_cast<char*>("sh"), const_cast<char*>("-c"), script.data()};
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
      posix_spawn_file_actions_adddup2(&actions, theirs.get(), fd);
    }
    const int error = posix_spawn(&shell_, "/bin/sh", &actions, nullptr, argv.data(), environ);
    posix_spawn_file_actions_destroy(&actions);
    if (error != 0) FailTo("start a pager", error);
  }
  PagerHolder(const PagerHolder&) = delete;
  PagerHolder& operator=(const PagerHolder&) = delete;
  ~PagerHolder() {
    shutdown(socket_.get(), SHUT_RDWR);
    while (waitpid(shell_, nullptr, 0) < 0 && errno == EINTR) continue;
  }

  // The pager's address, or what `truce run` complained of.
  std::string ReadLine() const {
    std::string line;
    while (true) {
      char next = 0;
      const ssize_t size = read(socket_.get(), &next, 1);
      if (size < 0 && errno == EINTR) continue;
      if (size <= 0 || next == '\n') return line;
      line += next;
    }
  }

 private:
  Fd socket_;
  pid_t shell_ = 0;
};

// These two return a socket, or minus the errno.
int ConnectThrough(void* agent) {
  auto* connect = reinterpret_cast<ConnectObjectFunction*>(dlsym(agent, kConnectObjectSymbol));
  return connect != nullptr ? connect() : -ENOTSUP;
}

int ConnectOnDemand(const std::string& launch_spec) {
  static std::mutex one_pager;
  const std::lock_guard lock(one_pager);
  const size_t newline = launch_spec.find('\n');
  void* agent =
      dlopen(launch_spec.substr(0, newline).c_str(), RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE);
  if (agent == nullptr) Fail(ENOTSUP, "cannot make a memory object: {}", dlerror());
  if (const int socket = ConnectThrough(agent); socket != -ENOTSUP) return socket;

  auto* join = reinterpret_cast<JoinJobFunction*>(dlsym(agent, kJoinJobSymbol));
  const PagerHolder holder(launch_spec.substr(newline + 1));
  const std::string address = holder.ReadLine();
  if (join == nullptr || address.empty() || address[0] < '0' || address[0] > '9') {
    Fail(ENOTSUP, "cannot make a memory object: no pager would start: {}", address);
  }
  join(address.c_str());
  return ConnectThrough(agent);
}

}  // namespace

Fd ConnectToPager() {
  const char* launch_spec = secure_getenv(kPagerOnDemandVariable);
  const bool preloaded = dlsym(RTLD_DEFAULT, kConnectObjectSymbol) != nullptr;
  const int socket = !preloaded && launch_spec != nullptr ? ConnectOnDemand(launch_spec)
                                                          : ConnectThrough(RTLD_DEFAULT);
  if (socket == -ENOTSUP) {
    Fail(ENOTSUP, "cannot make a memory object: this process is not under \"truce run\"");
  }
  if (socket < 0) FailTo("reach the job's pager", -socket);
  return Fd(socket);
}

}  // namespace truce::library
