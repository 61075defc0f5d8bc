#include "fs/connection.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>

#include "base/fd.h"
#include "base/result.h"
#include "fs/access_times.h"
#include "fs/store/buffers.h"

namespace truce {
namespace {

constexpr size_t kLargestRequest = MiB(1).count() + KiB(4).count();
constexpr Duration kRetrieveTimeout = std::chrono::milliseconds(200);

// FUSE_NOTIFY_PRUNE, of protocol 7.45, which is newer than the headers that we build with.
constexpr int32_t kNotifyPrune = 9;
struct PruneHeader {
  uint32_t count = 0;
  uint32_t padding = 0;
  uint64_t spare = 0;
};

// FUSE_EXPIRE_ONLY, of protocol 7.38.
constexpr uint32_t kExpireOnly = 1;

// FUSE_HAS_SYNCFS, of protocol 7.47.
constexpr int kSyncfsMinorVersion = 47;
constexpr uint64_t kHasSyncfs = uint64_t{1} << 44;

// Flags to add to the answer to INIT that this thread is giving. libfuse 3.14 has no name for them.
thread_local uint64_t extra_init_flags = 0;

ssize_t WriteToKernel(int fd, iovec* parts, int count, void* /*context*/) {
  if (extra_init_flags != 0 && count == 2) {
    auto& answer = *static_cast<fuse_init_out*>(parts[1].iov_base);
    answer.flags |= static_cast<uint32_t>(extra_init_flags);
    answer.flags2 |= extra_init_flags >> 32;
    if (answer.flags2 != 0) answer.flags |= FUSE_INIT_EXT;
  }
  return writev(fd, parts, count);
}

ssize_t ReadFromKernel(int fd, void* buffer, size_t size, void* /*context*/) {
  return read(fd, buffer, size);
}

// Captures what libfuse and fusermount3 print, which is their only explanation of a failure.
class StderrCapture {
 public:
  StderrCapture() { dup2(text_.get(), STDERR_FILENO); }
  ~StderrCapture() { dup2(stderr_.get(), STDERR_FILENO); }

  std::string LastLine() const {
    std::string text = ReadWholeFile(text_.get()).value_or("");
    absl::StripAsciiWhitespace(&text);
    return text.empty() ? "libfuse gave no reason" : text.substr(text.rfind('\n') + 1);
  }

 private:
  Fd stderr_{fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0)};
  Fd text_{memfd_create("stderr", MFD_CLOEXEC)};
};

std::string OptionsText(const std::string& source, const std::vector<std::string>& flags) {
  const auto escaped = [](const std::string& text) {
    return absl::StrReplaceAll(text, {{"\\", "\\\\"}, {",", "\\,"}});
  };
  std::string text = "-ofsname=" + escaped(source.empty() ? "truce" : source);
  for (const std::string& flag : flags) {
    if (!AccessTimes::IsOwnOption(flag)) text += "," + escaped(flag);
  }
  // The stores check no permissions, so default_permissions goes last, where no flag overrides it.
  return text + ",subtype=truce,default_permissions";
}

// The device number at `path`, or 0 on failure. Sends no request to the filesystem there.
dev_t DeviceAt(const std::string& path) {
  struct statx found {};
  if (statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC, 0, &found) != 0) return 0;
  return makedev(found.stx_dev_major, found.stx_dev_minor);
}

}  // namespace

absl::Status Connection::Mount(const std::string& mountpoint, const std::string& source,
                               const std::vector<std::string>& flags,
                               const fuse_lowlevel_ops& operations, void* context) {
  mountpoint_ = mountpoint;
  std::string program = "truce";
  std::string options = OptionsText(source, flags);
  std::array argv{program.data(), options.data()};
  fuse_args arguments = FUSE_ARGS_INIT(argv.size(), argv.data());
  {
    const StderrCapture captured;
    session_ = fuse_session_new(&arguments, &operations, sizeof(operations), context);
    fuse_opt_free_args(&arguments);
    if (session_ == nullptr || fuse_session_mount(session_, mountpoint.c_str()) != 0) {
      return Error("cannot mount at {}: {}", mountpoint, captured.LastLine());
    }
  }
  if (absl::Status answered = AnswerInit(); !answered.ok()) {
    fuse_session_unmount(session_);
    return answered;
  }
  device_ = DeviceAt(mountpoint);
  can_prune_ = SendPrune({});
  return absl::OkStatus();
}

absl::Status Connection::AnswerInit() {
  const int fd = fuse_session_fd(session_);
  static constexpr fuse_custom_io kIo{.writev = WriteToKernel, .read = ReadFromKernel};
  const auto buffer = std::make_unique_for_overwrite<char[]>(kLargestRequest);
  if (fuse_session_custom_io(session_, &kIo, fd) != 0) return Error("cannot set up libfuse");
  const ssize_t size = TEMP_FAILURE_RETRY(read(fd, buffer.get(), kLargestRequest));
  if (size < 0) return ErrnoError("cannot read from the kernel's FUSE driver");

  // With HANDLE_KILLPRIV_V2, the kernel does not ask for security.capability before every write.
  const auto* offer = reinterpret_cast<const fuse_init_in*>(buffer.get() + sizeof(fuse_in_header));
  extra_init_flags = offer->flags & FUSE_HANDLE_KILLPRIV_V2;
  if (offer->minor >= kSyncfsMinorVersion) {
    extra_init_flags |= (uint64_t{offer->flags2} << 32) & kHasSyncfs;
  }
  const fuse_buf request{.size = static_cast<size_t>(size), .mem = buffer.get()};
  fuse_session_process_buf(session_, &request);
  extra_init_flags = 0;
  if (fuse_session_exited(session_) != 0) return Error("the kernel's FUSE driver is too old");
  return absl::OkStatus();
}

void Connection::SetReadAhead(Bytes window) {
  if (read_ahead_.exchange(window) == window) return;
  const std::string path =
      fmt::format("/sys/class/bdi/{}:{}/read_ahead_kb", major(device_), minor(device_));
  const Fd setting(open(path.c_str(), O_WRONLY | O_CLOEXEC));
  const std::string text = std::to_string(window.count() / KiB(1).count());
  Errno::Of(write(setting.get(), text.data(), text.size())).Ignore();
}

bool Connection::IsMounted() const {
  pollfd state{.fd = fuse_session_fd(session_)};
  const bool ended = poll(&state, 1, 0) == 1;
  return !ended && DeviceAt(mountpoint_) == device_;
}

absl::Status Connection::Unmount(Unmounting how) {
  if (!IsMounted()) return absl::OkStatus();
  if (how == Unmounting::kLazily) return truce::Unmount(mountpoint_, how);
  const MutexLock lock(own_use_);
  return truce::Unmount(mountpoint_, how);
}

void Connection::StopNotices() {
  const MutexLock lock(mutex_);
  notices_stopped_ = true;
  while (notices_ > 0) notices_done_.Wait(mutex_);
}

void Connection::Close() {
  StopNotices();
  if (session_ == nullptr) return;
  // libfuse unmounts whatever is now at the path, unless its descriptor polls as broken. So replace
  // the descriptor with a pipe that has no reader. That also ends the connection.
  if (std::array<int, 2> ends{};
      fuse_session_fd(session_) >= 0 && pipe2(ends.data(), O_CLOEXEC) == 0) {
    dup3(ends[1], fuse_session_fd(session_), O_CLOEXEC);
    for (const int end : ends) close(end);
    fuse_session_unmount(session_);
  }
  fuse_session_destroy(std::exchange(session_, nullptr));
}

template <typename Send>
void Connection::Notify(Send send) {
  {
    const MutexLock lock(mutex_);
    if (notices_stopped_) return;
    ++notices_;
  }
  send();
  const MutexLock lock(mutex_);
  if (--notices_ == 0) notices_done_.SignalAll();
}

void Connection::Drop(uint64_t file, ByteRange range) {
  if (range.empty()) return;
  Notify([&] {
    fuse_lowlevel_notify_inval_inode(session_, file, range.begin, range.end - range.begin);
  });
}

void Connection::Fill(uint64_t file, std::span<const iovec> content) {
  fuse_notify_store_out store{.nodeid = file, .size = static_cast<uint32_t>(SizeOf(content))};
  Notify([&] { SendNotice(FUSE_NOTIFY_STORE, {&store, sizeof(store)}, content); });
}

// Asks for one byte of the page. The kernel answers with a request, which is empty if the page is
// not cached.
bool Connection::Lacks(uint64_t file, int64_t offset) {
  fuse_notify_retrieve_out question{
      .nodeid = file, .offset = static_cast<uint64_t>(offset), .size = 1};
  {
    const MutexLock lock(mutex_);
    question.notify_unique = ++last_question_;
    page_found_.reset();
  }
  bool asked = false;
  Notify([&] { asked = SendNotice(FUSE_NOTIFY_RETRIEVE, {&question, sizeof(question)}, {}); });
  const MutexLock lock(mutex_);
  while (asked && !page_found_ && retrieved_.WaitFor(mutex_, kRetrieveTimeout)) continue;
  return !page_found_.value_or(true);
}

void Connection::NoteRetrieved(uint64_t question, bool found) {
  const MutexLock lock(mutex_);
  if (question == last_question_) page_found_ = found;
  retrieved_.SignalAll();
}

void Connection::WriteBackMappings() {
  Notify([&] {
    const MutexLock lock(own_use_);
    if (DeviceAt(mountpoint_) != device_) return;
    const Fd root(open(mountpoint_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (root.valid()) syncfs(root.get());
  });
}

void Connection::Reply(uint64_t request, Errno outcome, iovec body) {
  fuse_out_header header{.len = static_cast<uint32_t>(sizeof(header) + body.iov_len),
                         .error = -outcome.code(),
                         .unique = request};
  const std::array parts{iovec{&header, sizeof(header)}, body};
  // This fails only if nobody waits for the answer any more.
  Errno::Of(writev(fuse_session_fd(session_), parts.data(), parts.size())).Ignore();
}

void Connection::DropAttributes(uint64_t node) {
  Notify([&] { fuse_lowlevel_notify_inval_inode(session_, node, -1, 0); });
}

void Connection::DropName(uint64_t parent, const std::string& name) {
  Notify([&] { fuse_lowlevel_notify_inval_entry(session_, parent, name.c_str(), name.size()); });
}

void Connection::ExpireName(uint64_t parent, const std::string& name) {
  // libfuse's call for this differs from one release to the next.
  struct {
    uint64_t parent;
    uint32_t length;
    uint32_t flags;
  } notice{parent, static_cast<uint32_t>(name.size()), kExpireOnly};
  const iovec text{const_cast<char*>(name.c_str()), name.size() + 1};
  Notify([&] { SendNotice(FUSE_NOTIFY_INVAL_ENTRY, {&notice, sizeof(notice)}, {&text, 1}); });
}

void Connection::Prune(std::span<const uint64_t> nodes) {
  Notify([&] { SendPrune(nodes); });
}

bool Connection::SendPrune(std::span<const uint64_t> nodes) {
  PruneHeader prune{.count = static_cast<uint32_t>(nodes.size())};
  const iovec list{const_cast<uint64_t*>(nodes.data()), nodes.size_bytes()};
  return SendNotice(kNotifyPrune, {&prune, sizeof(prune)}, {&list, 1});
}

bool Connection::SendNotice(int32_t code, iovec head, std::span<const iovec> body) {
  fuse_out_header header{.error = code};
  std::vector parts{iovec{&header, sizeof(header)}, head};
  parts.insert(parts.end(), body.begin(), body.end());
  header.len = SizeOf(parts);
  return writev(fuse_session_fd(session_), parts.data(), static_cast<int>(parts.size())) >= 0;
}

}  // namespace truce
