#include "tools/sim/input/input.h"

#include <unistd.h>

#include <cstring>

#include "base/fd.h"

namespace truce::sim {
namespace {

class FileInput final : public Input {
 public:
  explicit FileInput(Fd file) : file_(std::move(file)) {}

 private:
  absl::StatusOr<size_t> Produce(std::span<char> room) override {
    const ssize_t size = TEMP_FAILURE_RETRY(read(file_.get(), room.data(), room.size()));
    if (size < 0) return ErrnoError("cannot read it");
    return size;
  }

  Fd file_;
};

}  // namespace

absl::StatusOr<std::string_view> Input::Peek(size_t size) {
  while (end_ - begin_ < size && !ended_) {
    std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    if (buffer_.size() < end_ + kChunk) buffer_.resize(end_ + kChunk);
    TRUCE_ASSIGN_OR_RETURN(const size_t produced, Produce({buffer_.data() + end_, kChunk}));
    end_ += produced;
    ended_ = produced == 0;
  }
  return std::string_view(buffer_.data() + begin_, end_ - begin_);
}

absl::StatusOr<std::unique_ptr<Input>> OpenInput(const std::string& path) {
  Fd file(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) return ErrnoError("cannot open it");
  return std::make_unique<FileInput>(std::move(file));
}

}  // namespace truce::sim
