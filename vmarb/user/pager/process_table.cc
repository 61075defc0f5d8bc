#include "vmarb/user/pager/process_table.h"

#include <unistd.h>

namespace truce {
namespace {

// Announcements are read no more often than this, and a process is admitted one period later. Most
// commands have ended by then, and so cost the pager and the daemon next to nothing.
constexpr Duration kAnnouncementPeriod = std::chrono::milliseconds(10);

}  // namespace

ProcessTable::ProcessTable(JobResources& job, Listeners listeners,
                           const std::array<char, kTokenLength>& token, pid_t first_process)
    : job_(job),
      agents_(std::move(listeners.agents), {token.begin(), token.end()}),
      announcements_(std::move(listeners.announcements), {token.begin(), token.end()}) {
  WatchForExit(first_process);
}

Instant ProcessTable::Advance(Allowance& allowance, Instant now) {
  if (now >= next_announcements_ && !announced_.empty()) AdmitAnnounced(now);
  Instant next = now < next_announcements_ ? next_announcements_ : kNever;
  for (ManagedProcess& process : processes_) {
    if (process.lost_agent()) unclaimed_.Add(process.Disconnect(), now);
    next = std::min(next, process.Advance(allowance, now));
    if (process.space() != nullptr) unclaimed_.AddChildrenOf(*process.space(), now);
    if (process.lost_agent()) next = now;
  }
  return std::min(next, unclaimed_.Advance(now));
}

void ProcessTable::Watch(PollSet& set, Instant now) {
  const auto watch_space = [&](AddressSpace& space) {
    set.Add(space.userfault().fd(), [&space](Instant) { space.ReadMessages(); });
    if (space.forks_may_pass()) {
      set.Add(space.fork_gate().userfault().fd(), [&space](Instant) {
        // The handler above may just have read another fork.
        if (space.forks_may_pass()) space.fork_gate().PassFork();
      });
    }
    if (space.must_retry()) set.RetrySoon();
  };
  // Spaces and objects come first, because the handlers after them may destroy one.
  for (const UnclaimedAddressSpaces::Entry& entry : unclaimed_.entries()) watch_space(*entry.space);
  for (ManagedProcess& process : processes_) {
    if (process.may_read()) watch_space(*process.space());
    if (process.objects() == nullptr) continue;
    process.objects()->ForEach([&](MemoryObject& object) {
      set.Add(object.fd(), [&object](Instant then) { object.HearLibrary(then); });
    });
  }
  for (ManagedProcess& process : processes_) {
    set.Add(process.socket(), [&process](Instant then) { process.HearAgent(then); });
  }
  for (const auto& [pid, pidfd] : living_) {
    set.Add(pidfd.get(), [this, id = pid](Instant then) {
      Remove(id, then);
      living_.erase(id);
    });
  }
  for (const int fd : agents_.fds()) set.Add(fd, [this](Instant then) { AdmitAgents(then); });
  if (now < next_announcements_) return;
  for (const int fd : announcements_.fds()) {
    set.Add(fd, [this](Instant then) {
      if (then >= next_announcements_) AdmitAnnounced(then);
    });
  }
}

void ProcessTable::AdmitAnnounced(Instant now) {
  next_announcements_ = now + kAnnouncementPeriod;
  const std::map<pid_t, Arrival> earlier = std::exchange(announced_, {});
  ReadAnnouncements();
  for (const auto& [pid, arrival] : earlier) {
    if (!announced_.contains(pid)) Add(arrival, now);
  }
}

void ProcessTable::ReadAnnouncements() {
  // If a process announces a fork and then an exec, keep only the later announcement.
  for (Arrival& arrival : announcements_.Admit()) announced_[arrival.pid] = std::move(arrival);
}

void ProcessTable::AdmitAgents(Instant now) {
  std::vector<Arrival> arrivals = agents_.Admit();
  // Each agent's process announced itself before it connected, so read the announcements first.
  if (!arrivals.empty()) ReadAnnouncements();
  for (Arrival& arrival : arrivals) {
    if (const auto announcement = announced_.extract(arrival.pid)) Add(announcement.mapped(), now);
    auto process = Find(arrival.pid);
    if (arrival.hello.kind == AgentMessage::Kind::kObjectHello) {
      if (process != end()) process->ExpectObject(std::move(arrival.socket), now);
      continue;
    }
    if (arrival.hello.kind != AgentMessage::Kind::kHello) continue;
    if (process == end()) process = Add(arrival, now);
    if (process == end()) continue;
    unclaimed_.Add(process->Disconnect(), now);
    process->Connect(std::move(arrival.socket), arrival.hello.memory,
                     unclaimed_.Claim(arrival.hello.cookie), now);
  }
}

ProcessTable::Iterator ProcessTable::Add(const Arrival& arrival, Instant now) {
  Remove(arrival.pid, now);
  if (!WatchForExit(arrival.pid)) return end();
  changed_ = true;
  const auto process = processes_.emplace(
      end(), job_, AgentAddress{arrival.pid, arrival.hello.control, arrival.hello.token},
      arrival.hello.loaded_late != 0 ? Registration::Scope::kObjects
                                     : Registration::Scope::kAllAnonymous,
      now);
  if (arrival.hello.forked != 0) {
    process->memory().NoteSharingChanged();
    // Measure the parent's sharing again too. Siblings catch up at their next routine measurement.
    const pid_t parent = process->view().Parent();
    for (ManagedProcess& other : processes_) {
      if (other.pid() == parent) other.memory().NoteSharingChanged();
    }
  }
  return process;
}

void ProcessTable::Remove(pid_t pid, Instant now) {
  const auto process = Find(pid);
  if (process == end()) return;
  changed_ = true;
  const bool shared = process->memory().shares_pages();
  unclaimed_.Add(process->Disconnect(), now);
  processes_.erase(process);
  for (ManagedProcess& other : processes_) {
    if (shared && other.memory().shares_pages()) other.memory().NoteSharingChanged();
  }
}

bool ProcessTable::WatchForExit(pid_t pid) {
  if (living_.contains(pid)) return true;
  Fd pidfd = OpenPidfd(pid);
  return pidfd.valid() && living_.emplace(pid, std::move(pidfd)).second;
}

}  // namespace truce
