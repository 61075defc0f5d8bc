#include "fs/mount.h"

#include "fs/abort_watchdog.h"
#include "fs/connection.h"
#include "fs/filesystem.h"
#include "fs/operations.h"
#include "fs/request_loop.h"

namespace truce {
namespace {

class FuseMount final : public Mount {
 public:
  FuseMount(FileCache& cache, Store& store, const MountOptions& options)
      : filesystem_(cache, store, connection_, options) {}
  ~FuseMount() override { Close().IgnoreError(); }

  absl::Status Start(MountOptions options) {
    TRUCE_RETURN_IF_ERROR(connection_->Mount(options.mountpoint, options.source, options.flags,
                                             Operations(), &filesystem_));
    abort_watchdog_.emplace(connection_->device());
    filesystem_.StartWatchingStore();
    loop_.emplace(
        connection_->session(), filesystem_.largest_transfer(), std::move(options.on_disconnect),
        [this](char* request) { return ServeNewerRequest(filesystem_, *connection_, request); });
    filesystem_.StartUpkeep();
    return absl::OkStatus();
  }

  absl::Status Sync() override { return filesystem_.Sync(); }

  void SetWriteThrough(bool on) override { filesystem_.SetWriteThrough(on); }

  absl::Status Detach() override { return connection_->Unmount(Unmounting::kUnlessBusy); }

  absl::Status Close() override {
    if (!loop_) return absl::OkStatus();
    const absl::Status unmounted = connection_->Unmount(Unmounting::kLazily);
    // These wait for the kernel, which may wait for our replies, so the request loop must
    // still run.
    filesystem_.StopUpkeep();
    filesystem_.FetchMappedWrites();
    connection_->StopNotices();

    loop_.reset();
    abort_watchdog_.reset();
    connection_->Close();
    absl::Status outcome = filesystem_.Sync();
    filesystem_.DropNodes();
    outcome.Update(unmounted);
    return outcome;
  }

  Bytes KernelMemory() const override { return filesystem_.kernel_memory(); }

 private:
  const std::shared_ptr<Connection> connection_ = std::make_shared<Connection>();
  Filesystem filesystem_;
  std::optional<AbortWatchdog> abort_watchdog_;
  std::optional<RequestLoop> loop_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Mount>> Mount::Start(FileCache& cache, Store& store,
                                                    MountOptions options) {
  auto mount = std::make_unique<FuseMount>(cache, store, options);
  TRUCE_RETURN_IF_ERROR(mount->Start(std::move(options)));
  return mount;
}

}  // namespace truce
