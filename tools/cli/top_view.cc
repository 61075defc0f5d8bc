#include "tools/cli/top_view.h"

#include <absl/strings/str_split.h>
#include <pwd.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/unit_text.h"
#include "tools/text/terminal.h"
#include "vmarb/core/arbiter.h"

namespace truce {
namespace {

constexpr size_t kLabelWidth = 8;
// From this width on, the table of processes has all its columns.
constexpr size_t kWideView = 64;

using Facts = std::vector<Phrase>;

std::string Percent(int64_t part, int64_t whole) {
  if (whole <= 0) return "-";
  return fmt::format("{:.0f}%", 100.0 * static_cast<double>(part) / static_cast<double>(whole));
}

std::string Age(const std::optional<Duration>& age) {
  return age ? FormatDuration(std::chrono::floor<std::chrono::seconds>(*age)) : "-";
}

int64_t Total(const LatencyHistogram& waits) {
  return std::accumulate(waits.counts.begin(), waits.counts.end(), int64_t{0});
}

// The quantile `share` of the latencies, shown as the bound of the bucket that it falls in.
std::string Quantile(const LatencyHistogram& waits, double share) {
  if (Total(waits) == 0) return "-";
  const auto rank = std::llround(std::ceil(share * static_cast<double>(Total(waits))));
  const auto& bounds = LatencyHistogram::kBounds;
  size_t bucket = 0;
  for (int64_t seen = waits.counts[0]; seen < rank && bucket < bounds.size();) {
    seen += waits.counts[++bucket];
  }
  const double milliseconds =
      ToSeconds(Duration(bounds[std::min(bucket, bounds.size() - 1)])) * 1e3;
  return fmt::format("{}{:g}ms", bucket < bounds.size() ? '<' : '>', milliseconds);
}

std::string UserName(uid_t user) {
  const passwd* entry = getpwuid(user);
  return entry != nullptr ? entry->pw_name : std::to_string(user);
}

class TopLayout {
 public:
  TopLayout(const TopSample& before, const TopSample& now, size_t width)
      : before_(before.status), now_(now.status), period_(now.when - before.when), width_(width) {}

  std::vector<ScreenLine> Lines(ProcessOrder order) && {
    AddTitle();
    AddSplit();
    AddAges();
    AddCache();
    AddPaging();
    lines_.emplace_back();
    AddProcesses(order);
    return std::move(lines_);
  }

 private:
  // A label and its facts, on as many lines as they need.
  void Add(const std::string& label, const Facts& facts) {
    size_t used = width_;
    for (const Phrase& fact : facts) {
      const bool first = &fact == &facts.front();
      if (first || used + fact.text.size() > width_) {
        lines_.push_back({{fmt::format("{:{}}", first ? label : "", kLabelWidth), Ink::kBold}});
        used = kLabelWidth;
      }
      lines_.back().insert(lines_.back().end(), {{Printable(fact.text), fact.ink}, {"  "}});
      used += fact.text.size() + 2;
    }
  }

  int64_t PerSecond(int64_t growth) const {
    return period_ > Duration(0) ? std::llround(static_cast<double>(growth) / ToSeconds(period_))
                                 : 0;
  }

  std::string Flow(int64_t VmPoolStatus::*pages) const {
    return FormatSize(Bytes(PerSecond((now_.vm.*pages - before_.vm.*pages) * kFrameSize))) + "/s";
  }

  // The waits of the last period, or all of them if that had none.
  static Facts Latency(const std::string& what, const LatencyHistogram& before,
                       const LatencyHistogram& now) {
    LatencyHistogram recent;
    std::ranges::transform(now.counts, before.counts, recent.counts.begin(), std::minus());
    const LatencyHistogram& shown = Total(recent) > 0 ? recent : now;
    return {{what}, {"median " + Quantile(shown, 0.5)}, {"99% " + Quantile(shown, 0.99)}};
  }

  void AddTitle() {
    Facts facts;
    for (const MountStatus& mount : now_.mounts) facts.push_back({mount.mountpoint});
    facts.push_back({"budget " + FormatSize(now_.budget_bytes)});
    if (now_.automatic_budget) facts.push_back({"auto"});
    Add("Truce", facts);
    const MachineStatus& machine = now_.machine;
    Add(machine.cgroup ? "Cgroup" : "Machine", {{FormatSize(machine.limit_bytes)},
                                                {"programs " + FormatSize(machine.programs_bytes)},
                                                {"kernel " + FormatSize(machine.kernel_bytes)},
                                                {"reserve " + FormatSize(machine.reserve_bytes)}});
  }

  void AddSplit() {
    struct Part {
      const char* name;
      Bytes size;
      char mark;
      Ink ink;
    };
    const std::array<Part, 4> parts = {{{"files", now_.file.resident_bytes, 'F', Ink::kBlue},
                                        {"programs", now_.vm.resident_bytes, 'P', Ink::kGreen},
                                        {"overhead", now_.overhead_bytes, 'o', Ink::kYellow},
                                        {"free", now_.free_bytes, '.', Ink::kPlain}}};
    Bytes whole(1);
    for (const Part& part : parts) whole += part.size;
    const int64_t cells = std::max<int64_t>(static_cast<int64_t>(width_) - 2, 0);
    const auto cell_at = [&](Bytes at) { return (at * cells + whole / 2).count() / whole.count(); };
    ScreenLine bar = {{"["}};
    Facts facts;
    Bytes start;
    for (const Part& part : parts) {
      bar.push_back(
          {std::string(cell_at(start + part.size) - cell_at(start), part.mark), part.ink});
      start += part.size;
      facts.push_back({fmt::format("{} {} {}", part.name, FormatSize(part.size),
                                   Percent(part.size.count(), now_.budget_bytes.count())),
                       part.ink});
    }
    bar.push_back({"]"});
    lines_.push_back(std::move(bar));
    Add("Memory", facts);
  }

  void AddAges() {
    const std::optional<Duration> file = now_.file.oldest_age_seconds;
    const std::optional<Duration> vm = now_.vm.oldest_age_seconds;
    Facts facts = {{"files " + Age(file), Ink::kBlue}, {"programs " + Age(vm), Ink::kGreen}};
    if (now_.fixed_cache_bytes) {
      facts.push_back({"fixed cache " + FormatSize(*now_.fixed_cache_bytes)});
      return Add("Oldest", facts);
    }
    const Duration penalty = now_.vm.oldest_penalty_seconds;
    facts.push_back({"penalty " + FormatDuration(penalty)});
    if (file && vm) {
      const PoolKind victim = Arbiter(penalty).Victim(Instant(-*file), Instant(-*vm));
      facts.push_back({victim == PoolKind::kVm ? "programs give way" : "files give way"});
    }
    Add("Oldest", facts);
  }

  void AddCache() {
    const FilePoolStatus& file = now_.file;
    const int64_t hits = file.hits - before_.file.hits;
    const int64_t misses = file.misses - before_.file.misses;
    Add("Cache", {{"hit ratio " + Percent(file.hits, file.hits + file.misses)},
                  {"now " + Percent(hits, hits + misses)},
                  {fmt::format("misses {}/s", PerSecond(misses))},
                  {"dirty " + FormatSize(file.dirty_bytes)}});
    Add("Store", Latency("reads", before_.file.store_read_latency, file.store_read_latency));
    Add("", Latency("writes", before_.file.store_write_latency, file.store_write_latency));
  }

  void AddPaging() {
    const VmPoolStatus& vm = now_.vm;
    Add("Paging", {{"in " + Flow(&VmPoolStatus::page_ins)},
                   {"out " + Flow(&VmPoolStatus::page_outs)},
                   {"to disk " + Flow(&VmPoolStatus::swap_writes)},
                   {"swapped " + FormatSize(vm.swapped_bytes)}});
    const int64_t faults = Total(vm.fault_latency) - Total(before_.vm.fault_latency);
    Add("Faults", Latency(fmt::format("{}/s", PerSecond(faults)), before_.vm.fault_latency,
                          vm.fault_latency));
    if (vm.swap_error) Add("Swap", {{*vm.swap_error, Ink::kRed}});
  }

  void AddProcesses(ProcessOrder order) {
    std::vector<ProcessStatus> processes = now_.processes;
    std::ranges::stable_sort(processes, std::greater(),
                             order == ProcessOrder::kByResident ? &ProcessStatus::resident_bytes
                                                                : &ProcessStatus::swapped_bytes);
    const bool wide = width_ >= kWideView;
    Table table(wide ? "rlrrll" : "rrrl");
    const auto add = [&](std::vector<std::string> cells) {
      table.Add(wide ? cells : std::vector{cells[0], cells[2], cells[3], cells[5]});
    };
    add({"PID", "USER", "RESIDENT", "SWAPPED", "BACK END", "COMMAND"});
    for (const ProcessStatus& process : processes) {
      add({std::to_string(process.pid), wide ? UserName(process.uid) : "",
           FormatSize(process.resident_bytes), FormatSize(process.swapped_bytes),
           process.held_back ? "held back" : process.backend, process.command});
    }
    const std::vector<std::string> rows = absl::StrSplit(table.Render(), '\n', absl::SkipEmpty());
    lines_.push_back({{fmt::format("{:{}}", rows[0], width_), Ink::kReverse}});
    for (size_t i = 1; i < rows.size(); ++i) {
      lines_.push_back({{rows[i], processes[i - 1].held_back ? Ink::kRed : Ink::kPlain}});
    }
  }

  const DaemonStatus& before_;
  const DaemonStatus& now_;
  const Duration period_;
  const size_t width_;
  std::vector<ScreenLine> lines_;
};

}  // namespace

std::vector<ScreenLine> TopView(const TopSample& before, const TopSample& now, ProcessOrder order,
                                int width) {
  return TopLayout(before, now, std::max(width, 1)).Lines(order);
}

}  // namespace truce
