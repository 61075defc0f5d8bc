#include "vmarb/user/agent/credentials.h"

#include <grp.h>
#include <unistd.h>

#include "vmarb/user/agent/libc_function.h"

namespace truce::agent {
namespace {

constexpr long kUnchanged = -1;

constinit LibcFunction<int(uid_t)> libc_setuid("setuid");
constinit LibcFunction<int(gid_t)> libc_setgid("setgid");
constinit LibcFunction<int(uid_t)> libc_seteuid("seteuid");
constinit LibcFunction<int(gid_t)> libc_setegid("setegid");
constinit LibcFunction<int(uid_t, uid_t)> libc_setreuid("setreuid");
constinit LibcFunction<int(gid_t, gid_t)> libc_setregid("setregid");
constinit LibcFunction<int(uid_t, uid_t, uid_t)> libc_setresuid("setresuid");
constinit LibcFunction<int(gid_t, gid_t, gid_t)> libc_setresgid("setresgid");
constinit LibcFunction<int(size_t, const gid_t*)> libc_setgroups("setgroups");
constinit LibcFunction<int(const char*, gid_t)> libc_initgroups("initgroups");

[[gnu::constructor]] void LookUpCredentialCalls() {
  for (auto* function : {&libc_setuid, &libc_setgid, &libc_seteuid, &libc_setegid}) function->get();
  for (auto* function : {&libc_setreuid, &libc_setregid}) function->get();
  for (auto* function : {&libc_setresuid, &libc_setresgid}) function->get();
  libc_setgroups.get();
  libc_initgroups.get();
}

template <typename Function, typename... Args>
int Change(const CredentialCall& same, LibcFunction<Function>& function, Args... args) {
  return ChangeCredentials(same, [&] { return function.get()(args...); });
}

}  // namespace
}  // namespace truce::agent

using namespace truce::agent;

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name)
#pragma GCC visibility push(default)
extern "C" {

int setuid(uid_t id) noexcept { return Change({SYS_setuid, {id}}, libc_setuid, id); }

int setgid(gid_t id) noexcept { return Change({SYS_setgid, {id}}, libc_setgid, id); }

int seteuid(uid_t id) noexcept {
  return Change({SYS_setresuid, {kUnchanged, id, kUnchanged}}, libc_seteuid, id);
}

int setegid(gid_t id) noexcept {
  return Change({SYS_setresgid, {kUnchanged, id, kUnchanged}}, libc_setegid, id);
}

int setreuid(uid_t real, uid_t effective) noexcept {
  return Change({SYS_setreuid, {real, effective}}, libc_setreuid, real, effective);
}

int setregid(gid_t real, gid_t effective) noexcept {
  return Change({SYS_setregid, {real, effective}}, libc_setregid, real, effective);
}

int setresuid(uid_t real, uid_t effective, uid_t saved) noexcept {
  return Change({SYS_setresuid, {real, effective, saved}}, libc_setresuid, real, effective, saved);
}

int setresgid(gid_t real, gid_t effective, gid_t saved) noexcept {
  return Change({SYS_setresgid, {real, effective, saved}}, libc_setresgid, real, effective, saved);
}

int setgroups(size_t count, const gid_t* groups) noexcept {
  return Change({SYS_setgroups, {static_cast<long>(count), reinterpret_cast<long>(groups)}},
                libc_setgroups, count, groups);
}

// libc does not tell us the list of groups that it sets, so the agent cannot repeat the call. Stop
// its thread instead. The next one inherits the list.
int initgroups(const char* user, gid_t group) {
  const Pause pause;
  StopAgent();
  return libc_initgroups.get()(user, group);
}

}  // extern "C"
#pragma GCC visibility pop
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
