// WSClock: the hand looks for a clean page outside the working set, and has dirty ones written as
// it passes. If a lap finds none, it settles for the best page that it saw.

#include <algorithm>
#include <tuple>

#include "vmarb/policy/makers.h"
#include "vmarb/policy/ring_policy.h"

namespace truce {
namespace {

struct WsClockPage : ListedPage, ReferenceBit {
  int64_t last_use = 0;  // The tick in which the hand last found it referenced.
  bool write_scheduled = false;
};

class WsClockPolicy final : public RingPolicy<WsClockPage> {
 public:
  explicit WsClockPolicy(const PolicySettings& settings)
      : RingPolicy(settings,
                   {.references = References::kAfterClearing, .dirtiness = true, .ticks = true}),
        window_(settings.window) {}

 private:
  // Pages leave the working set only at a tick. So after a full lap has found no victim, the hand
  // examines only this many pages for each eviction until the next tick.
  static constexpr size_t kShortScanLength = 16;

  void OnDirtiness(WsClockPage& page) override { page.write_scheduled = false; }
  void OnTick() override {
    ++now_;
    full_scan_failed_ = false;
  }

  WsClockPage& Choose() override {
    WsClockPage* best = nullptr;
    for (size_t left = full_scan_failed_ ? std::min(size(), kShortScanLength) : size(); left > 0;
         --left) {
      WsClockPage& page = UnderHand();
      if (TakeReference(page)) {
        page.last_use = now_;
      } else {
        if (IsOld(page) && !page.dirty) return page;
        if (IsOld(page) && !std::exchange(page.write_scheduled, true)) ScheduleWrite(page);
        if (best == nullptr || Worth(page) < Worth(*best)) best = &page;
      }
      AdvanceHand();
    }
    full_scan_failed_ = true;
    return best != nullptr ? *best : UnderHand();
  }

  bool IsOld(const WsClockPage& page) const { return now_ - page.last_use > window_; }
  std::tuple<bool, bool, int64_t> Worth(const WsClockPage& page) const {
    return {!IsOld(page), page.dirty, page.last_use};
  }

  int64_t window_;
  int64_t now_ = 0;
  bool full_scan_failed_ = false;
};

}  // namespace

std::unique_ptr<Policy> MakeWsClockPolicy(const PolicySettings& settings) {
  return std::make_unique<WsClockPolicy>(settings);
}

}  // namespace truce
