#include "base/unit_text.h"

#include <gtest/gtest.h>

namespace truce {
namespace {

using namespace std::chrono_literals;

TEST(UnitText, SizesTakeTheUsualSpellings) {
  EXPECT_EQ(*ParseSize("4096"), Bytes(4096));
  EXPECT_EQ(*ParseSize("384M"), MiB(384));
  EXPECT_EQ(*ParseSize("1.5GiB"), MiB(1536));
  EXPECT_EQ(*ParseSize(" 2 gb "), GiB(2));
}

TEST(UnitText, ABadSizeIsNamedInItsError) {
  for (const char* text : {"", "M", "-1G", "12X", "1G2", "1.2.3M", "1e9", "9999999P", "1,5G"}) {
    const absl::Status status = ParseSize(text).status();
    EXPECT_NE(MessageOf(status).find(fmt::format("\"{}\"", text)), std::string::npos) << text;
  }
}

TEST(UnitText, TimesTakeTheUsualSpellings) {
  EXPECT_EQ(*ParseDuration("0"), 0s);
  EXPECT_EQ(*ParseDuration("90"), 90s);
  EXPECT_EQ(*ParseDuration("250ms"), 250ms);
  EXPECT_EQ(*ParseDuration("0.5s"), 500ms);
  EXPECT_EQ(*ParseDuration("1h30m"), 90min);
  EXPECT_EQ(*ParseDuration("inf"), kForever);
}

TEST(UnitText, BadTimesAreRefused) {
  for (const char* text : {"", "soon", "-5s", "5x", "1h30", "nan", "99999999d"}) {
    EXPECT_FALSE(ParseDuration(text).ok()) << text;
  }
}

TEST(UnitText, WhatIsPrintedReadsBack) {
  for (const Duration time : {Duration(0), Duration(1250ms), Duration(90min), kForever}) {
    EXPECT_EQ(*ParseDuration(FormatDuration(time)), time);
  }
  EXPECT_EQ(FormatSize(MiB(1536)), "1.5 GiB");
  EXPECT_EQ(*ParseSize(FormatSize(MiB(384))), MiB(384));
}

}  // namespace
}  // namespace truce
