#include "vmarb/user/pager/objects/supplier.h"

#include <algorithm>

namespace truce {

bool Supplier::Expects(Range range) const {
  return (link_.open() || !asked_) &&
         std::any_of(reading_.begin() + static_cast<ptrdiff_t>(delivered_), reading_.end(),
                     [&](Range page) { return page.Overlaps(range); });
}

void Supplier::Read(std::vector<Range> pages, bool demanded) {
  if (pages.empty() || !link_.open()) return;
  reading_ = std::move(pages);
  demanded_ = demanded;
  asked_ = true;
  std::ranges::transform(reading_, link_.channel().reading.pages.begin(),
                         [&](Range page) { return link_.NumberOf(page.begin); });
  link_.Send({.kind = ObjectMessage::Kind::kRead, .count = reading_.size()});
}

void Supplier::AskToUnlock(Range page) {
  asked_ = true;
  link_.Send({.kind = ObjectMessage::Kind::kAskToUnlock, .first = link_.NumberOf(page.begin)});
}

void Supplier::HearAnswer() {
  if (!std::exchange(asked_, false)) link_.Close();
}

bool Supplier::Deliver(Allowance& allowance) {
  if (asked_) return true;
  const Transfer& transfer = link_.channel().reading;
  for (; delivered_ < reading_.size(); ++delivered_) {
    const Range page = reading_[delivered_];
    const std::byte* content = &transfer.content[delivered_ * link_.page_size()];
    if (page.empty()) continue;
    if (mapped_of_next_ == 0 && transfer.errors[delivered_] != 0) {
      if (demanded_) failed_.Insert(page, {});
      continue;
    }
    if (mapped_of_next_ == 0 && link_.setup().read_only == 0) dirty_pages_.MarkClean(page, content);
    mapped_of_next_ +=
        space_.Provide({page.begin + mapped_of_next_, page.end}, content + mapped_of_next_);
    if (mapped_of_next_ < page.size()) return false;
    mapped_of_next_ = 0;
    allowance.pages -= FramesOf(page).count();
    arrived_(page);
  }
  reading_.clear();
  delivered_ = 0;
  return true;
}

void Supplier::Cancel(Range range) {
  for (size_t i = delivered_ + (mapped_of_next_ > 0 ? 1 : 0); i < reading_.size(); ++i) {
    if (reading_[i].Overlaps(range)) reading_[i] = {};
  }
}

}  // namespace truce
