#include "tools/sim/steps.h"

#include <algorithm>

#include "tools/text/terminal.h"

namespace truce::sim {

void RunInSteps(Machine& machine, std::span<const Reference> trace, const ReferenceReader& reader) {
  const auto name_of = [&](uint64_t page) { return Printable(reader.NameOf(page)); };
  size_t width = 0;
  for (const Reference& reference : trace) width = std::max(width, name_of(reference.page).size());
  const size_t page_width = std::max<size_t>(width, 4);
  const size_t out_width = std::max<size_t>(width, 3);

  fmt::print("{:{}}  fault  {:{}}  frames\n", "page", page_width, "out", out_width);
  std::vector<uint64_t> frames;  // A page takes the frame of its victim.
  for (const Reference& reference : trace) {
    const Machine::Outcome outcome = machine.Use(reference);
    if (outcome.victim) {
      *std::ranges::find(frames, *outcome.victim) = reference.page;
    } else if (outcome.fault) {
      frames.push_back(reference.page);
    }
    std::string line = fmt::format("{:{}}  {:5}  {:{}} ", name_of(reference.page), page_width,
                                   outcome.fault ? "yes" : "no",
                                   outcome.victim ? name_of(*outcome.victim) : "-", out_width);
    for (const uint64_t page : frames) line += fmt::format(" {:>{}}", name_of(page), width);
    fmt::print("{}\n", line);
  }
}

}  // namespace truce::sim
