#include "fs/store/volume/index/watermark.h"

#include <fmt/core.h>
#include <unistd.h>

#include <charconv>

#include "base/result.h"

namespace truce::volume {
namespace {

constexpr const char* kName = "WATERMARK";

std::string TextOf(uint64_t mark) { return fmt::format("{0:020} {0:020}\n", mark); }

}  // namespace

uint64_t Watermark::Read(const std::filesystem::path& index) {
  const std::string text = ReadWholeFile(index / kName).value_or("");
  uint64_t mark = 0;
  std::from_chars(text.data(), text.data() + text.size(), mark);
  return text == TextOf(mark) ? mark : 0;
}

void Watermark::Remove(const std::filesystem::path& index) { unlink((index / kName).c_str()); }

Watermark::Watermark(const std::filesystem::path& index)
    : file_(open((index / kName).c_str(), O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0644)) {}

void Watermark::Record(uint64_t durable) const {
  const std::string text = TextOf(durable);
  Errno::Of(pwrite(file_.get(), text.data(), text.size(), 0)).Ignore();
}

}  // namespace truce::volume
