// S3-FIFO (Yang and others, SOSP 2023). New pages wait in a small queue, a tenth of the whole.
// Those used twice there move to the main queue; the others leave a ghost, and go straight to the
// main queue if they come back while it lasts. The main queue gives up to three further chances.

#include <algorithm>

#include "vmarb/policy/keyed_policy.h"
#include "vmarb/policy/makers.h"

namespace truce {
namespace {

using UnwatchedHook =
    boost::intrusive::list_base_hook<boost::intrusive::tag<struct Unwatched>,
                                     boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;

struct S3FifoPage : ListedPage, UnwatchedHook {
  int uses = 0;
  bool in_main = false;
};

class S3FifoPolicy final : public KeyedPolicy<S3FifoPage> {
 public:
  explicit S3FifoPolicy(const PolicySettings& settings)
      : KeyedPolicy(settings, {.references = References::kAfterClearing}),
        ghosts_(MakeFifoPolicy({})) {}

 private:
  static constexpr int kUsesForMain = 2;
  static constexpr int kMostUses = 3;

  void OnEnter(S3FifoPage& page) override {
    page.in_main = ghosts_->Remove(page.key);
    QueueOf(page).push_back(page);
    WatchLater(page);
  }

  void OnReference(S3FifoPage& page) override {
    page.uses = std::min(page.uses + 1, kMostUses);
    if (page.uses < kMostUses) WatchLater(page);
  }

  void OnLeave(S3FifoPage& page) override {
    QueueOf(page).erase(QueueOf(page).iterator_to(page));
    page.UnwatchedHook::unlink();
  }

  void OnEvict(S3FifoPage& page) override {
    OnLeave(page);
    if (!page.in_main) ghosts_->Enter(page.key);
    while (ghosts_->size() > Room() - SmallTarget()) ghosts_->Evict();
    unwatched_.clear_and_dispose([this](S3FifoPage* unwatched) { WatchForUse(*unwatched); });
  }

  S3FifoPage& Choose() override {
    while (true) {
      const bool from_main = small_.empty() || main_.size() > Room() - SmallTarget();
      S3FifoPage& page = (from_main ? main_ : small_).front();
      if (page.uses < (from_main ? 1 : kUsesForMain)) return page;
      QueueOf(page).pop_front();
      page.uses = from_main ? page.uses - 1 : 0;
      page.in_main = true;
      main_.push_back(page);
      WatchLater(page);
    }
  }

  // Defers clearing the page's reference until the next eviction. Unmapping it now, in the middle
  // of an access, would count that access twice.
  void WatchLater(S3FifoPage& page) {
    if (!page.UnwatchedHook::is_linked()) unwatched_.push_back(page);
  }

  // The effective capacity. Memory is full whenever a victim is wanted, so this is at most size(),
  // even if SetCapacity gave more.
  size_t Room() const { return capacity() > 0 ? std::min(size(), capacity()) : size(); }
  size_t SmallTarget() const { return std::max<size_t>(Room() / 10, 1); }
  PageList<S3FifoPage>& QueueOf(const S3FifoPage& page) { return page.in_main ? main_ : small_; }

  PageList<S3FifoPage> small_;
  PageList<S3FifoPage> main_;
  std::unique_ptr<Policy> ghosts_;
  boost::intrusive::list<S3FifoPage, boost::intrusive::base_hook<UnwatchedHook>,
                         boost::intrusive::constant_time_size<false>>
      unwatched_;
};

}  // namespace

std::unique_ptr<Policy> MakeS3FifoPolicy(const PolicySettings& settings) {
  return std::make_unique<S3FifoPolicy>(settings);
}

}  // namespace truce
