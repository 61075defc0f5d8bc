#include "vmarb/user/pager/daemon_link.h"

#include <algorithm>

#include "vmarb/user/protocol/packet.h"

namespace truce {

bool DaemonLink::Receive(Fd& device) {
  DaemonMessage message;
  Packet packet = ReceiveMessage(fd(), message);
  if (packet.state == Packet::State::kNoneYet) return false;
  if (packet.state == Packet::State::kClosed || message.protocol != kJobProtocol) {
    socket_.Reset();
    terms_ = {};
    return false;
  }
  terms_ = message;
  if (packet.fd.valid()) device = std::move(packet.fd);
  return message.kind == DaemonMessage::Kind::kOrder;
}

void DaemonLink::Report(const JobReport& report) {
  if (socket_.valid() && IsNews(report) && SendPacket(fd(), report.Encode())) reported_ = report;
}

void DaemonLink::AskToEnable(int userfault) {
  SendPacket(fd(), reported_.Encode(), std::span(&userfault, 1));
}

bool DaemonLink::IsNews(const JobReport& report) const {
  // A running program's oldest access time changes constantly, so ignore small changes. A stale
  // figure costs at most one order that finds nothing to take.
  constexpr int64_t kLongestLag = Duration(std::chrono::seconds(1)).count();
  JobUsage usage = report.usage;
  const int64_t known = reported_.usage.oldest_access;
  const int64_t lag = usage.oldest_access - known;
  if (known != kNoTime && lag >= 0 && lag < std::min(terms_.penalty / 8, kLongestLag)) {
    usage.oldest_access = known;
  }
  return usage != reported_.usage || report.processes != reported_.processes ||
         report.unserved != reported_.unserved;
}

}  // namespace truce
