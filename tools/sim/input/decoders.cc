#include "tools/sim/input/decoders.h"

#define ZLIB_CONST
#include <absl/strings/ascii.h>
#include <iconv.h>
#include <zlib.h>
#include <zstd.h>

#include <algorithm>

#include "base/check.h"

namespace truce::sim {
namespace {

using namespace std::string_view_literals;

// Feeds another input through a library that converts a buffer at a time.
class Decoder : public Input {
 protected:
  struct Progress {
    size_t consumed = 0;
    size_t produced = 0;
    bool may_end = false;  // The data would be whole if it stopped here.
  };

  Decoder(std::unique_ptr<Input> source, std::string_view format)
      : source_(std::move(source)), format_(format) {}

  virtual absl::StatusOr<Progress> Convert(std::string_view from, std::span<char> to) = 0;

  absl::Status Damage(std::string_view cause) const {
    return Error("its {} data is damaged: {}", format_, cause);
  }

 private:
  static constexpr size_t kLongestCharacter = 4;

  absl::StatusOr<size_t> Produce(std::span<char> room) final {
    while (true) {
      TRUCE_ASSIGN_OR_RETURN(const std::string_view from, source_->Peek(kLongestCharacter));
      if (from.empty() && may_end_) return 0;
      TRUCE_ASSIGN_OR_RETURN(const Progress progress, Convert(from, room));
      source_->Consume(progress.consumed);
      may_end_ = progress.may_end;
      if (progress.produced > 0) return progress.produced;
      if (progress.consumed == 0) return Error("its {} data is cut short", format_);
    }
  }

  std::unique_ptr<Input> source_;
  std::string_view format_;
  bool may_end_ = true;
};

class GzipDecoder final : public Decoder {
 public:
  explicit GzipDecoder(std::unique_ptr<Input> source) : Decoder(std::move(source), "gzip") {
    constexpr int kGzipHeader = 16;
    TRUCE_CHECK(inflateInit2(&stream_, MAX_WBITS + kGzipHeader) == Z_OK);
  }
  ~GzipDecoder() override { inflateEnd(&stream_); }

 private:
  absl::StatusOr<Progress> Convert(std::string_view from, std::span<char> to) override {
    stream_.next_in = reinterpret_cast<const Bytef*>(from.data());
    stream_.avail_in = from.size();
    stream_.next_out = reinterpret_cast<Bytef*>(to.data());
    stream_.avail_out = to.size();
    const int outcome = inflate(&stream_, Z_NO_FLUSH);
    if (outcome != Z_OK && outcome != Z_STREAM_END && outcome != Z_BUF_ERROR) {
      return Damage(stream_.msg != nullptr ? stream_.msg : zError(outcome));
    }
    const Progress progress = {from.size() - stream_.avail_in, to.size() - stream_.avail_out,
                               outcome == Z_STREAM_END};
    if (progress.may_end) inflateReset(&stream_);  // Another member may follow.
    return progress;
  }

  z_stream stream_ = {};
};

class ZstdDecoder final : public Decoder {
 public:
  explicit ZstdDecoder(std::unique_ptr<Input> source) : Decoder(std::move(source), "zstd") {
    // Published traces are often packed with --long.
    ZSTD_DCtx_setParameter(context_, ZSTD_d_windowLogMax,
                           ZSTD_dParam_getBounds(ZSTD_d_windowLogMax).upperBound);
  }
  ~ZstdDecoder() override { ZSTD_freeDCtx(context_); }

 private:
  absl::StatusOr<Progress> Convert(std::string_view from, std::span<char> to) override {
    ZSTD_inBuffer in = {from.data(), from.size(), 0};
    ZSTD_outBuffer out = {to.data(), to.size(), 0};
    const size_t outcome = ZSTD_decompressStream(context_, &out, &in);
    if (ZSTD_isError(outcome) != 0) return Damage(ZSTD_getErrorName(outcome));
    return Progress{in.pos, out.pos, outcome == 0};
  }

  ZSTD_DCtx* context_ = ZSTD_createDCtx();
};

class Utf16Decoder final : public Decoder {
 public:
  Utf16Decoder(std::unique_ptr<Input> source, iconv_t converter)
      : Decoder(std::move(source), "UTF-16"), converter_(converter) {}
  ~Utf16Decoder() override { iconv_close(converter_); }

 private:
  absl::StatusOr<Progress> Convert(std::string_view from, std::span<char> to) override {
    char* in = const_cast<char*>(from.data());
    char* out = to.data();
    size_t in_left = from.size();
    size_t out_left = to.size();
    if (iconv(converter_, &in, &in_left, &out, &out_left) == SIZE_MAX && errno == EILSEQ) {
      return Damage("half of a character is missing");
    }
    return Progress{from.size() - in_left, to.size() - out_left, true};
  }

  iconv_t converter_;
};

// Whether `byte` is a control character that text does not contain. 0x1A is allowed, because DOS
// editors end a file with it.
bool IsBinaryByte(char byte) {
  return static_cast<unsigned char>(byte) < ' ' &&
         std::string_view("\t\n\v\f\r\x1A").find(byte) == std::string_view::npos;
}

// Whether nine in ten of its 16-bit units are ASCII text. `low` is where their low byte is.
bool IsAsciiInUtf16(std::string_view sample, size_t low) {
  size_t ascii = 0;
  for (size_t at = 0; at + 1 < sample.size(); at += 2) {
    if (sample[at + 1 - low] == 0 && absl::ascii_isascii(sample[at + low]) &&
        !IsBinaryByte(sample[at + low]))
      ++ascii;
  }
  return ascii > 0 && ascii * 10 >= sample.size() / 2 * 9;
}

// Null for any other encoding.
const char* Utf16Variant(std::string_view sample) {
  if (sample.starts_with("\xFF\xFE") || IsAsciiInUtf16(sample, 0)) return "UTF-16LE";
  if (sample.starts_with("\xFE\xFF") || IsAsciiInUtf16(sample, 1)) return "UTF-16BE";
  return nullptr;
}

absl::Status UnknownBinaryFormat() {
  return Error(
      "it is binary, in a format that is not known here; convert it to text, CSV or oracleGeneral");
}

bool IsZstd(std::string_view head) {
  const bool skippable =
      head.size() >= 4 && (head[0] & 0xF0) == 0x50 && head.substr(1, 3) == "\x2A\x4D\x18";
  return skippable || head.starts_with("\x28\xB5\x2F\xFD");
}

}  // namespace

absl::StatusOr<std::unique_ptr<Input>> Decompressed(std::unique_ptr<Input> input) {
  TRUCE_ASSIGN_OR_RETURN(const std::string_view head, input->Peek(8));
  if (head.starts_with("\x1F\x8B\x08")) return std::make_unique<GzipDecoder>(std::move(input));
  if (IsZstd(head)) return std::make_unique<ZstdDecoder>(std::move(input));
  for (const auto& [magic, name] : {std::pair("\xFD\x37zXZ"sv, "xz"), std::pair("BZh9"sv, "bzip2"),
                                    std::pair("PK\x03\x04"sv, "zip")}) {
    if (head.starts_with(magic)) return Error("it is packed with {}; unpack it first", name);
  }
  return input;
}

absl::StatusOr<std::unique_ptr<Input>> AsUtf8(std::unique_ptr<Input> input) {
  constexpr std::string_view kMark = "\xEF\xBB\xBF";
  constexpr size_t kSample = 1024;
  TRUCE_ASSIGN_OR_RETURN(std::string_view head, input->Peek(kSample));
  head = head.substr(0, kSample);
  if (head.starts_with("\xFF\xFE\0\0"sv) || head.starts_with("\0\0\xFE\xFF"sv)) {
    return Error("it is in UTF-32; save it as UTF-8");
  }
  const char* variant = Utf16Variant(head);
  // A stray control character is reported with its line, by the reader of the text.
  if (variant == nullptr && std::ranges::count_if(head, IsBinaryByte) > 1 + std::ssize(head) / 32) {
    return UnknownBinaryFormat();
  }
  if (variant != nullptr) {
    iconv_t converter = iconv_open("UTF-8", variant);
    if (reinterpret_cast<intptr_t>(converter) == -1) return ErrnoError("cannot read {}", variant);
    input = std::make_unique<Utf16Decoder>(std::move(input), converter);
  }
  TRUCE_ASSIGN_OR_RETURN(head, input->Peek(kMark.size()));
  if (head.starts_with(kMark)) input->Consume(kMark.size());
  return input;
}

}  // namespace truce::sim
