// The link to the kernel's FUSE driver for one mount: making and ending it, and telling the kernel
// what to drop from its caches.

#pragma once

#include <sys/types.h>

#include <atomic>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/mutex.h"
#include "base/result.h"
#include "base/status.h"
#include "base/unmount.h"
#include "cache/kernel/kernel_cache.h"

struct fuse_lowlevel_ops;
struct fuse_session;

namespace truce {

// Thread-safe between Mount and Close. The cache may keep a reference for longer, and its calls
// then do nothing.
class Connection final : public KernelCache {
 public:
  ~Connection() override { Close(); }

  // Mounts, and answers the kernel's first request. A RequestLoop serves the later ones.
  absl::Status Mount(const std::string& mountpoint, const std::string& source,
                     const std::vector<std::string>& flags, const fuse_lowlevel_ops& operations,
                     void* context);

  // Has the kernel read this far ahead in files that are opened from now on, in place of 128 KiB.
  // Does nothing without the privilege.
  void SetReadAhead(Bytes window);

  // Succeeds at once if the mountpoint no longer shows this mount.
  absl::Status Unmount(Unmounting how);

  // Waits for the notices under way, and drops later ones. The request loop must still be running.
  void StopNotices() ABSL_LOCKS_EXCLUDED(mutex_);
  // Ends the connection, so that programs using the mount get ENOTCONN. Stop the request
  // loop first.
  void Close();

  fuse_session* session() const { return session_; }
  dev_t device() const { return device_; }

  void Drop(uint64_t file, ByteRange range) override;
  void Fill(uint64_t file, std::span<const iovec> content) override;
  bool Lacks(uint64_t file, int64_t offset) override ABSL_LOCKS_EXCLUDED(mutex_);
  // Delivers the kernel's answer to the retrieve request that Lacks has sent.
  void NoteRetrieved(uint64_t question, bool found) ABSL_LOCKS_EXCLUDED(mutex_);
  // Has the kernel write to us all pages that mappings have changed, and keep them cached. It needs
  // requests to be served, and does nothing if the mount is no longer at its path.
  void WriteBackMappings() override;
  // Has the kernel ask for the node's attributes again at their next use. Never waits.
  void DropAttributes(uint64_t node);
  // Has the kernel forget those of these nodes that nobody uses. Needs Linux 6.18.
  void Prune(std::span<const uint64_t> nodes);
  bool can_prune() const { return can_prune_; }
  // Has the kernel forget a name, even one that is in use, and unmount what is mounted on it. Waits
  // for requests on the directory.
  void DropName(uint64_t parent, const std::string& name);
  // Has the kernel look the name up again at its next use. Before Linux 6.2 this is DropName.
  void ExpireName(uint64_t parent, const std::string& name);

  // Answers a request that libfuse has not seen.
  void Reply(uint64_t request, Errno outcome, iovec body);

 private:
  absl::Status AnswerInit();
  bool IsMounted() const;
  bool SendPrune(std::span<const uint64_t> nodes);
  // Sends a notice for which libfuse has no call, or only one that copies.
  bool SendNotice(int32_t code, iovec head, std::span<const iovec> body);
  // Runs `send`, unless StopNotices has been called.
  template <typename Send>
  void Notify(Send send) ABSL_LOCKS_EXCLUDED(mutex_);

  fuse_session* session_ = nullptr;
  std::string mountpoint_;
  dev_t device_ = 0;
  bool can_prune_ = false;
  std::atomic<Bytes> read_ahead_;

  // Held by WriteBackMappings while it has the mount open, which would make an unmount fail
  // as busy.
  Mutex own_use_;

  Mutex mutex_;
  CondVar notices_done_;
  CondVar retrieved_;
  // The cache asks one question at a time.
  uint64_t last_question_ ABSL_GUARDED_BY(mutex_) = 0;
  std::optional<bool> page_found_ ABSL_GUARDED_BY(mutex_);
  int notices_ ABSL_GUARDED_BY(mutex_) = 0;
  bool notices_stopped_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace truce
