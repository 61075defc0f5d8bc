#include <gmock/gmock.h>
#include <zstd.h>

#include <cstring>
#include <random>

#include "tests/sim/read_all.h"
#include "tests/support/support.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size);

namespace truce::sim {
namespace {

using testing::HasSubstr;
using testing::StartsWith;

std::string Gzipped(std::string_view text) {
  const test::TempDir directory;
  test::WriteFile(directory / "text", text);
  return test::Shell("gzip <text", {.directory = directory.path()}).out;
}

std::string Zstded(std::string_view text) {
  std::string packed(ZSTD_compressBound(text.size()), '\0');
  packed.resize(ZSTD_compress(packed.data(), packed.size(), text.data(), text.size(), 1));
  return packed;
}

std::string Utf16Of(std::string_view ascii, bool big_endian) {
  std::string wide;
  for (const char c : ascii) wide += big_endian ? std::string{0, c} : std::string{c, 0};
  return wide;
}

std::string OracleOf(std::initializer_list<uint64_t> objects) {
  std::string bytes;
  for (const uint64_t object : objects) {
    std::string record(24, '\xFF');
    std::memcpy(&record[4], &object, sizeof object);
    bytes += record;
  }
  return bytes;
}

TEST(Text, IsReadHoweverItWasTypedOrSaved) {
  const std::string plain = "7\n0\n255\n";
  for (const std::string& text :
       std::vector<std::string>{plain,
                                "7 0 255",
                                "7,0,255",
                                "7, 0,\n255,\n",
                                "7;0\t255",
                                "7\r\n0\r\n255\r\n",
                                "7\r0\r255",
                                "\n\n7\n\n 0 \n255\n\n",
                                "# pages\n7 # 8\n0// 9\n255#",
                                "*\n7\n*\n0\n255",
                                "0x7 0X0 0xfF",
                                "[7, 0, 255]",
                                "\"7\",\"0\",\"255\"",
                                "007 0.0 255.0",
                                "7\xC2\xA0"
                                "0 255\x1A",
                                "\xEF\xBB\xBF" + plain,
                                "\xFF\xFE" + Utf16Of(plain, false),
                                "\xFE\xFF" + Utf16Of(plain, true),
                                Utf16Of(plain, false),
                                Utf16Of(plain, true),
                                Gzipped(plain),
                                Gzipped("7\n") + Gzipped("0\n255"),
                                Zstded(plain),
                                Zstded("7\n") + Zstded("0\n255"),
                                Zstded("\xFF\xFE" + Utf16Of(plain, false)),
                                OracleOf({7, 0, 255}),
                                Zstded(OracleOf({7, 0, 255}))}) {
    EXPECT_EQ(ReadAll(text), "7 0 255") << testing::PrintToString(text);
  }
}

TEST(Text, NamesPagesByLetters) { EXPECT_EQ(ReadAll("A b R W P1 P01"), "A b R W P1 P01"); }

TEST(Text, MarksWritesBeforeOrAfterAnAddress) {
  EXPECT_EQ(ReadAll("1 R\n2 W\n3\n4 w"), "1 2! 3 4!");
  EXPECT_EQ(ReadAll("W 1\nR 2\nW 3\n4"), "1! 2 3! 4");
}

TEST(Text, HoldsAddresses) {
  EXPECT_EQ(ReadAll("123, 215, 600, 1234, 76, 96", {.page_size = 100}), "1 2 6 12 0 0");
  EXPECT_EQ(ReadAll("0041f7a0 R\n13f5e2c0 W\n00001000 R", {.page_size = 4096}), "41f 13f5e! 1");
  EXPECT_EQ(ReadAll("10 a", {.page_size = 2, .hex = true}), "8 5");
  EXPECT_EQ(ReadAll("18446744073709551615"), "18446744073709551615");
}

TEST(Text, NamesTheLineThatItCannotRead) {
  EXPECT_EQ(ReadAll("1\r\n\r\n# x\r\n2 banana"), R"(error: line 4: "banana" is not a page number)");
  for (const char* bad :
       {"-3", "1.5", "0x", "12ab", "#N/A", "18446744073709551616", "A", "R R", "\xC2"}) {
    EXPECT_THAT(ReadAll(std::string("1\n2\n") + bad), StartsWith("error: line 3: ")) << bad;
  }
  EXPECT_THAT(ReadAll("1\n" + std::string(200, '0')), StartsWith("error: line 2: "));
  EXPECT_THAT(ReadAll("A\nB\n7"), StartsWith("error: line 3: "));
  EXPECT_THAT(ReadAll("1\nff"), HasSubstr("--hex"));
  EXPECT_THAT(ReadAll("time,page\n1,2"), HasSubstr("--column"));
}

TEST(Text, IsTheSameAcrossTheEdgesOfBuffers) {
  std::string text;
  std::string pages;
  for (int i = 0; i < 20000; ++i) {
    text += fmt::format("{}{}", i * 7919, i % 3 == 0 ? " # 1 2\r\n" : ",");
    pages += fmt::format("{}{}", i == 0 ? "" : " ", i * 7919);
  }
  for (const std::string& saved : {text, Gzipped(text), Zstded(text), Utf16Of(text, false)}) {
    EXPECT_TRUE(ReadAll(saved) == pages);
    EXPECT_TRUE(ReadAll(saved, {}, 7) == pages);
  }
  EXPECT_THAT(ReadAll(text + "?", {}, 7), StartsWith("error: line 6668: "));
}

TEST(Csv, GivesTheChosenColumn) {
  for (const char* table :
       {"time,page\n1,7\n2,0\n", "time;page;x\r\n1,5;7;a\r\n2,5;0;b", "time\tPage\n1\t 7 \n2\t0",
        "sep=;\ntime;page\n1;7\n;\n2;0", "\"a, \"\"b\"\"\nc\",page\n\"1,5\",\"7\"\n\n# x\n2,0x0",
        "time page\n1   7\n2 0"}) {
    EXPECT_EQ(ReadAll(table, {.column = "page"}), "7 0") << table;
    EXPECT_EQ(ReadAll(table, {.column = "2"}), "7 0") << table;
  }
  EXPECT_EQ(ReadAll("#N/A,7\n2,0", {.column = "2"}), "7 0");
  EXPECT_EQ(ReadAll("1,7\n2,0", {.column = "2"}), "7 0");
  EXPECT_EQ(ReadAll("My trace\n\ntime,page\n1,7", {.column = "page"}), "7");
  EXPECT_EQ(ReadAll("key\nuser:1\nuser:2\nuser:1", {.column = "key"}), "user:1 user:2 user:1");
}

TEST(Csv, ReadsThousandsSeparatorsAndSkipsTheHeadingAboveThem) {
  for (const char* table :
       {"t,block\n1,\"1,000\"\n2,7\n3,\"12,345,678\"", "t;block\n1;1.000\n2;7\n3;12.345.678",
        "t;block\n1;1 000\n2;7\n3;12\u00a0345\u00a0678", "t,block\n1,1'000\n2,7\n3,12'345'678"}) {
    EXPECT_EQ(ReadAll(table, {.column = "2"}), "1000 7 12345678") << table;
  }
  EXPECT_EQ(ReadAll("1.500\n1.25\n2.5", {.column = "1"}), "1.500 1.25 2.5");
  EXPECT_EQ(ReadAll("time,page", {.column = "2"}), "");
  EXPECT_EQ(ReadAll("My trace\ntime,page\n1,7\n2,0\n3,7", {.column = "2"}), "7 0 7");
  EXPECT_EQ(ReadAll("key\nuser:1\nuser:2", {.column = "1"}), "user:1 user:2");
}

TEST(Input, InAnUnknownBinaryFormatIsCalledThat) {
  std::string counters;
  for (uint32_t i = 1; i < 1000; ++i) counters.append(reinterpret_cast<char*>(&i), sizeof i);
  for (const std::string& bytes : {counters, '\0' + counters, test::RandomBytes(KiB(4), 1),
                                   Gzipped(counters), std::string(100, '\0')}) {
    EXPECT_THAT(ReadAll(bytes), HasSubstr("it is binary"));
    EXPECT_THAT(ReadAll(bytes, {.column = "1"}), HasSubstr("it is binary"));
  }
  EXPECT_THAT(ReadAll(std::string("\xFF\xFE\0\0"
                                  "7\0\0\0",
                                  8)),
              HasSubstr("UTF-32"));
}

TEST(Csv, SaysWhatIsWrong) {
  EXPECT_THAT(ReadAll("1" + std::string(20000, ','), {.column = "1"}), HasSubstr("16384 columns"));
  EXPECT_THAT(ReadAll("a,b\n1,2", {.column = "c"}), HasSubstr(R"(first row is "a", "b")"));
  EXPECT_THAT(ReadAll("a,b\n1,2\n3", {.column = "b"}), StartsWith("error: line 3: "));
  EXPECT_THAT(ReadAll("a,b\n1,2\n3,x", {.column = "b"}), StartsWith("error: line 3: "));
  EXPECT_THAT(ReadAll("a,b\n1,\"2\n3,4", {.column = "b"}), HasSubstr("line 2: a quote"));
  EXPECT_THAT(ReadAll("1,2", {.column = "0"}), HasSubstr("count from 1"));
}

TEST(Input, ThatIsCutShortIsAnError) {
  for (const std::string& whole :
       {Gzipped("1 2 3"), Zstded("1 2 3"), OracleOf({1, 2}), Utf16Of("1 2 3", false)}) {
    EXPECT_THAT(ReadAll(whole.substr(0, whole.size() - 1)), HasSubstr("cut short"));
  }
}

TEST(Recording, NamesTheLineThatItCannotRead) {
  const std::string head = "truce-trace 1\n0 budget 4096 inf\n";
  EXPECT_EQ(ReadAll(head + "5 read 0x1 2 0xff 0\r\n# end\n"), "5000");
  for (const char* bad : {"5 read 0x1 2", "5 jump", "x exit 1", "5 exit 1 2", "5 overhead -1"}) {
    EXPECT_THAT(ReadAll(head + bad), StartsWith("error: line 3: ")) << bad;
  }
  EXPECT_THAT(ReadAll("truce-trace 2\n"), HasSubstr("version"));
}

// The target stops the process if a parser breaks a promise.
TEST(Parsers, SurviveMutatedInput) {
  const std::vector<std::string> seeds = {
      "1, 2 0x3\r\n* # c\n4 W\n",
      "A B C1\n",
      "time,page\n\"1\"\"\n\",2\n3,4\n",
      "\xFF\xFE" + Utf16Of("1 2\r\n3", false),
      Gzipped("1 2 3 1 2 3 1 2 3"),
      Zstded("a,page\n1,2\n1,2\n1,2\n"),
      OracleOf({1, 2}),
      "truce-trace 1\n0 budget 4096 0\n1 read 0x1 2 0x3 1\n2 job 1 2 3 4 - inf\n3 exit 1\n"};
  std::mt19937 random(1);
  for (int round = 0; round < 4000; ++round) {
    std::string bytes = static_cast<char>(random()) + seeds[round % seeds.size()];
    for (int edits = random() % 4; edits > 0; --edits) {
      const std::string& other = seeds[random() % seeds.size()];
      bytes.replace(random() % (bytes.size() + 1), random() % 3,
                    random() % 2 == 0 ? std::string(1, static_cast<char>(random()))
                                      : other.substr(random() % other.size(), random() % 8));
    }
    EXPECT_EQ(LLVMFuzzerTestOneInput(reinterpret_cast<uint8_t*>(bytes.data()), bytes.size()), 0);
  }
}

}  // namespace
}  // namespace truce::sim
