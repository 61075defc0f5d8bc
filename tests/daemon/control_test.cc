// The control socket: a real server and client, about a filesystem that is only a number.

#include <sys/syscall.h>
#include <unistd.h>

#include <future>
#include <latch>
#include <thread>

#include "daemon/control/client.h"
#include "daemon/control/protocol.h"
#include "daemon/control/server.h"
#include "tests/support/support.h"

namespace truce::test {
namespace {

using namespace std::chrono_literals;

constexpr uid_t kOwner = 60001;
constexpr uid_t kOther = 60002;
constexpr gid_t kGroup = 60003;

// Does `work` on a thread with these credentials. The bare system calls change only that thread.
template <typename Work>
auto As(uid_t user, const std::vector<gid_t>& groups, Work work) {
  return std::async(std::launch::async,
                    [&] {
                      EXPECT_EQ(syscall(SYS_setgroups, groups.size(), groups.data()), 0);
                      EXPECT_EQ(syscall(SYS_setresgid, kNobody, kNobody, kNobody), 0);
                      EXPECT_EQ(syscall(SYS_setresuid, user, user, user), 0);
                      return work();
                    })
      .get();
}

std::string Outcome(const absl::StatusOr<std::string>& reply) {
  return reply.ok() ? *reply : std::string(MessageOf(reply.status()));
}

absl::StatusOr<ControlReply> TellRole(const ControlRequest& request) {
  return ControlReply{request.role == Role::kOwner ? "owner" : "member"};
}

class Control : public testing::Test {
 protected:
  void Serve(ControlServer::Handler handler, ControlAccess access = {geteuid(), kGroup}) {
    server_ = ControlServer::Start(mount_.device, access, std::move(handler)).value();
  }

  ControlClient Client(Duration patience = kPatience) const {
    return ControlClient(mount_, patience);
  }

  Fd SendRaw(std::string_view packet) const {
    Fd connection = Client().Connect().value();
    send(connection.get(), packet.data(), packet.size(), MSG_NOSIGNAL);
    return connection;
  }

  // No real filesystem has a device number this large.
  MountEntry mount_ = {
      .mountpoint = "/", .device = (dev_t{1} << 60) + getpid(), .owner = geteuid()};
  std::unique_ptr<ControlServer> server_;
};

TEST_F(Control, CarriesWordsThereAndErrorsBack) {
  Serve([](const ControlRequest& request) -> absl::StatusOr<ControlReply> {
    return Error("{}|{}|{}", request.words.at(0), request.words.at(1), request.words.at(2));
  });
  EXPECT_EQ(MessageOf(Client().Set({"a b\n", ""})), "set|a b\n|");
}

TEST_F(Control, CarriesAReplyOfAnySize) {
  const std::string text = RandomBytes(MiB(3), 1);
  Serve([&](const ControlRequest&) { return ControlReply{text}; });
  EXPECT_TRUE(Outcome(Client().StatusJson()) == text);
}

TEST_F(Control, HandsTheConnectionOfARunOver) {
  Serve([](const ControlRequest&) {
    return ControlReply{"/swap", [](Fd connection) { send(connection.get(), "next", 4, 0); }};
  });
  const absl::StatusOr<RunReply> ticket = Client().BeginRun();
  ASSERT_OK(ticket);
  EXPECT_EQ(ticket->swap_directory, "/swap");
  std::string next(4, ' ');
  recv(ticket->connection.get(), next.data(), next.size(), 0);
  EXPECT_EQ(next, "next");
}

TEST_F(Control, AClientWaitsBeyondItsPatienceForADaemonThatIsWorking) {
  Serve([](const ControlRequest&) {
    std::this_thread::sleep_for(control::kHeartbeat * 3);
    return ControlReply{};
  });
  EXPECT_OK(Client(control::kHeartbeat * 5 / 2).Sync());
}

TEST_F(Control, AnswersTheOwnerRootAndTheGroupAndNobodyElse) {
  TRUCE_NEEDS_ROOT();
  Serve(TellRole, {kOwner, kGroup});
  const auto ask = [&] { return Outcome(Client().StatusJson()); };
  EXPECT_EQ(ask(), "owner");
  EXPECT_EQ(As(kOwner, {}, ask), "owner");
  EXPECT_EQ(As(kOther, {1, kGroup}, ask), "member");
  EXPECT_TRUE(As(kOther, {1}, ask).starts_with("permission denied"));
}

TEST_F(Control, AClientIgnoresAnImpostor) {
  TRUCE_NEEDS_ROOT();
  const auto start_impostor = [&] {
    const auto lie = [](const ControlRequest&) { return ControlReply{"impostor"}; };
    return ControlServer::Start(mount_.device, {}, lie).value();
  };
  const auto earlier = As(kOther, {}, start_impostor);
  EXPECT_TRUE(Outcome(Client().StatusJson()).starts_with("cannot reach"));
  Serve(TellRole);
  const auto later = As(kOther, {}, start_impostor);
  EXPECT_EQ(Outcome(Client().StatusJson()), "owner");
}

TEST_F(Control, MalformedRequestsAreRefused) {
  Serve(TellRole);
  for (const std::string& packet :
       {std::string("status"), std::string(control::kLargestPacket * 2, '\0')}) {
    char kind = 0;
    recv(SendRaw(packet).get(), &kind, 1, 0);
    EXPECT_EQ(kind, static_cast<char>(control::Packet::kFailed));
  }
  SendRaw("");
  EXPECT_EQ(Outcome(Client().StatusJson()), "owner");
}

TEST_F(Control, SilentConnectionsHoldNobodyUp) {
  Serve(TellRole);
  std::vector<Fd> silent(ControlServer::kMostWaiting * 2);
  for (Fd& connection : silent) connection = Client().Connect().value();
  EXPECT_EQ(Outcome(Client().StatusJson()), "owner");
  char kind = 0;
  recv(silent.front().get(), &kind, 1, 0);
  EXPECT_EQ(kind, static_cast<char>(control::Packet::kFailed));
}

TEST_F(Control, AFloodUsesUpOnlyItsOwnUsersThreads) {
  TRUCE_NEEDS_ROOT();
  std::latch release(1);
  std::atomic<size_t> running = 0;
  Serve([&](const ControlRequest& request) {
    if (request.role == Role::kMember) {
      ++running;
      release.wait();
    }
    return TellRole(request);
  });
  const std::vector<Fd> flood = As(kOther, {kGroup}, [&] {
    std::vector<Fd> connections(ControlServer::kMostWaiting * 2);
    for (Fd& connection : connections) connection = SendRaw(control::EncodeRequest({"status"}));
    return connections;
  });
  EXPECT_EQ(Outcome(Client().StatusJson()), "owner");
  EXPECT_TRUE(Eventually([&] { return running == ControlServer::kMostRunning; }));
  release.count_down();
  server_.reset();
}

}  // namespace
}  // namespace truce::test
