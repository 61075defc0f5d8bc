#include "tools/bench/workloads/browser.h"

#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <fstream>
#include <nlohmann/json.hpp>

#include "base/clock.h"

namespace truce {
namespace {

// Like a spreadsheet: each row of the table sums a sample of its own MiB of numbers. The address
// ends in # and the number of rows.
constexpr const char* kSpreadsheet = R"html(<!DOCTYPE html>
<table></table>
<script>
const kStride = 1024;
let state = 1;
const rows = Array.from({length: Number(location.hash.slice(1))}, () => {
  const numbers = new Int32Array(1 << 18);
  let sum = 0;
  for (let i = 0; i < numbers.length; i++) {
    numbers[i] = state = (Math.imul(state, 1664525) + 1013904223) | 0;
    if (i % kStride == 0) sum = (sum + state) | 0;
  }
  return {numbers, sum, cell: document.querySelector('table').insertRow().insertCell()};
});
function recalculate() {
  for (const row of rows) {
    let sum = 0;
    for (let i = 0; i < row.numbers.length; i += kStride) sum = (sum + row.numbers[i]) | 0;
    if (sum != row.sum) return 'wrong data';
    row.numbers[0]++;
    row.cell.textContent = row.sum = (sum + 1) | 0;
  }
  return document.body.offsetHeight > 0 ? 'ok' : 'no layout';
}
window.ready = true;
</script>)html";

// Chromium reads commands from the first, and writes to the second.
constexpr std::array kDevToolsFds = {3, 4};

Argv BrowserCommand(const std::filesystem::path& home) {
  return {Browser::kProgram,
          "--headless",
          "--remote-debugging-pipe",
          "--disable-gpu",
          "--no-first-run",
          "--disable-background-networking",
          "--disable-component-update",
          "--disable-sync",
          "--disable-quic",
          "--no-proxy-server",
          "--host-resolver-rules=MAP * ~NOTFOUND",
          "--user-data-dir=" + (home / "profile").string(),
          "about:blank"};
}

}  // namespace

absl::StatusOr<Browser> Browser::Start(const std::filesystem::path& home,
                                       const std::filesystem::path& temporary, Bytes data,
                                       SpawnOptions user) {
  const std::filesystem::path page = home / "page.html";
  std::error_code error;
  if (std::ofstream(page) << kSpreadsheet << std::flush) {
    permissions(page, static_cast<std::filesystem::perms>(0644), error);
  } else {
    return ErrnoError("cannot write {}", page.string());
  }
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return ErrnoError("cannot make a socket");
  }
  ProgramSocket pipe(Fd(ends.front()), "Chromium");
  Fd theirs(ends.back());
  user.environment = {"HOME=" + home.string(),
                      "TMPDIR=" + temporary.string(),
                      "XDG_CONFIG_HOME=",
                      "XDG_CACHE_HOME=",
                      "DBUS_SESSION_BUS_ADDRESS=disabled:",
                      "DBUS_SYSTEM_BUS_ADDRESS=disabled:"};
  user.before_exec = [fd = theirs.get(), first = std::move(user.before_exec)] {
    if (first) first();
    for (const int target : kDevToolsFds) {
      dup2(fd, target);
      fcntl(target, F_SETFD, 0);
    }
  };
  Browser browser(std::make_unique<Subprocess>(BrowserCommand(home), user), std::move(pipe));
  theirs.Reset();
  const absl::Status opened =
      browser.OpenPage(fmt::format("file://{}#{}", page.string(), data.count() / MiB(1).count()));
  if (opened.ok()) return browser;
  return Error("{}: {}", MessageOf(opened), browser.process_->Finish({}).ErrorSummary());
}

absl::Status Browser::OpenPage(const std::string& url) {
  TRUCE_ASSIGN_OR_RETURN(const nlohmann::json tab, Call("Target.createTarget", {{"url", url}}));
  TRUCE_ASSIGN_OR_RETURN(
      const nlohmann::json session,
      Call("Target.attachToTarget", {{"targetId", tab.value("targetId", "")}, {"flatten", true}}));
  session_ = session.value("sessionId", "");
  const Instant deadline = SystemClock().Now() + std::chrono::minutes(3);
  // An evaluation fails while the tab is between documents.
  while (Evaluate("window.ready").value_or("") != "true") {
    if (process_->AwaitExit(std::chrono::milliseconds(50)) || SystemClock().Now() > deadline) {
      return Error("Chromium did not load its page");
    }
  }
  return absl::OkStatus();
}

absl::Status Browser::Act() {
  TRUCE_ASSIGN_OR_RETURN(const std::string result, Evaluate("recalculate()"));
  return result == "ok" ? absl::OkStatus() : Error("the page's script gave {:?}", result);
}

absl::StatusOr<std::string> Browser::Evaluate(const std::string& expression) {
  TRUCE_ASSIGN_OR_RETURN(const nlohmann::json reply,
                         Call("Runtime.evaluate", {{"expression", "String(" + expression + ")"}}));
  return reply.value(nlohmann::json::json_pointer("/result/value"), "");
}

absl::StatusOr<nlohmann::json> Browser::Call(const std::string& method,
                                             const nlohmann::json& parameters) {
  const std::string end_of_message(1, '\0');
  nlohmann::json call = {{"id", ++calls_}, {"method", method}, {"params", parameters}};
  if (!session_.empty()) call["sessionId"] = session_;
  TRUCE_RETURN_IF_ERROR(pipe_.Send(call.dump() + end_of_message));
  while (true) {
    TRUCE_ASSIGN_OR_RETURN(const std::string text, pipe_.ReceiveUntil(end_of_message));
    const auto reply = nlohmann::json::parse(text, nullptr, /*allow_exceptions=*/false);
    if (reply.is_object() && reply.value("id", 0) != calls_) continue;  // An event.
    if (reply.contains("result")) return reply["result"];
    return Error("Chromium answered {} with {}", method, text);
  }
}

}  // namespace truce
