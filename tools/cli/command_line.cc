#include "tools/cli/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <any>
#include <cstdio>
#include <list>
#include <map>

#include "base/suggest.h"
#include "tools/text/terminal.h"

namespace truce {
namespace {

constexpr int kFailure = 1;
constexpr int kBadUsage = 2;
constexpr const char* kMisuseMark = "truce/misuse";

}  // namespace

struct CommandLine::State {
  template <typename T>
  T& NewValue() {
    return values.emplace_back().emplace<T>();
  }

  CLI::Option* AddOptional(const std::string& names, const std::string& help,
                           std::optional<std::string>& value) const {
    return app->add_option_function<std::string>(
        names, [&value](const std::string& text) { value = text; }, help);
  }

  bool TakesValue(const std::string& word) const {
    const CLI::Option* option = app->get_option_no_throw(word);
    return option != nullptr && option->get_items_expected_min() > 0;
  }

  // The error message for a word that is neither an option nor a subcommand.
  std::string NotUnderstood(const std::string& word) const {
    std::vector<std::string> names;
    if (word.starts_with('-')) {
      for (const CLI::Option* option : app->get_options()) {
        for (const std::string& name : option->get_lnames()) names.push_back("--" + name);
      }
    } else {
      for (const auto& [name, subcommand] : subcommands) names.push_back(name);
    }
    const auto nearest = NearestName(word.substr(0, word.find('=')), {names.begin(), names.end()});
    return fmt::format("{:?} is not understood{}", word,
                       nearest ? fmt::format(" (did you mean {:?}?)", *nearest) : "");
  }

  std::unique_ptr<CLI::App> root;
  CLI::App* app = nullptr;
  std::string full_name;
  std::string alias;
  std::map<std::string, std::unique_ptr<CommandLine>> subcommands;
  std::list<std::any> values;
  std::vector<std::string>* program = nullptr;
  std::function<absl::StatusOr<int>()> action;
  std::optional<int> failure_code;
};

CommandLine::CommandLine(const std::string& program, const std::string& summary,
                         const std::string& version)
    : state_(std::make_unique<State>()) {
  state_->root = std::make_unique<CLI::App>(summary, program);
  state_->app = state_->root.get();
  state_->full_name = program;
  state_->app->set_version_flag("--version", program + " " + version);
  state_->app->option_defaults()->take_last();
}

CommandLine::CommandLine(std::unique_ptr<State> state) : state_(std::move(state)) {}

CommandLine::~CommandLine() = default;

CommandLine& CommandLine::Subcommand(const std::string& name, const std::string& summary) {
  auto state = std::make_unique<State>();
  state->app = state_->app->require_subcommand(1)->add_subcommand(name, summary);
  state->app->require_subcommand(0, 1);
  state->full_name = state_->full_name + " " + name;
  std::unique_ptr<CommandLine> line(new CommandLine(std::move(state)));
  return *(state_->subcommands[name] = std::move(line));
}

void CommandLine::Alias(const std::string& name) { state_->alias = name; }

void CommandLine::Example(const std::string& command) {
  state_->app->footer("Example:\n  " + command);
}

const std::string& CommandLine::Required(const std::string& name, const std::string& help) {
  auto& value = state_->NewValue<std::string>();
  state_->app->add_option(name, value, help)->required()->type_name("");
  return value;
}

const std::optional<std::string>& CommandLine::Optional(const std::string& name,
                                                        const std::string& help) {
  return Option(name, "", help);
}

const std::vector<std::string>& CommandLine::OneOrMore(const std::string& name,
                                                       const std::string& help) {
  auto& values = state_->NewValue<std::vector<std::string>>();
  state_->app->add_option(name, values, help)->take_all()->required()->type_name("");
  return values;
}

const std::vector<std::string>& CommandLine::ZeroOrMore(const std::string& name,
                                                        const std::string& help) {
  auto& values = state_->NewValue<std::vector<std::string>>();
  state_->app->add_option(name, values, help)->take_all()->type_name("");
  return values;
}

const std::vector<std::string>& CommandLine::Program(const std::string& name,
                                                     const std::string& help) {
  // CLI11 would reinterpret some words, so it sees only the program's name.
  Required(name, help);
  state_->program = &state_->NewValue<std::vector<std::string>>();
  return *state_->program;
}

const bool& CommandLine::Flag(const std::string& names, const std::string& help) {
  auto& value = state_->NewValue<bool>();
  state_->app->add_flag(names, value, help);
  return value;
}

const std::optional<std::string>& CommandLine::Option(const std::string& names,
                                                      const std::string& value,
                                                      const std::string& help) {
  auto& text = state_->NewValue<std::optional<std::string>>();
  state_->AddOptional(names, help, text)->type_name(value);
  return text;
}

const std::string& CommandLine::Option(const std::string& names, const std::string& value,
                                       const std::string& help, const std::string& otherwise) {
  std::string& text = state_->NewValue<std::string>() = otherwise;
  state_->app->add_option(names, text, help)->type_name(value)->default_str(otherwise);
  return text;
}

const std::vector<std::string>& CommandLine::RepeatedOption(const std::string& names,
                                                            const std::string& value,
                                                            const std::string& help) {
  auto& values = state_->NewValue<std::vector<std::string>>();
  state_->app->add_option(names, values, help)
      ->take_all()
      ->allow_extra_args(false)
      ->type_name(value);
  return values;
}

void CommandLine::Action(std::function<absl::Status()> action) {
  state_->action = [action = std::move(action)]() -> absl::StatusOr<int> {
    TRUCE_RETURN_IF_ERROR(action());
    return 0;
  };
}

void CommandLine::ActionWithExitCode(std::function<absl::StatusOr<int>()> action) {
  state_->action = std::move(action);
}

void CommandLine::FailWith(int exit_code) { state_->failure_code = exit_code; }

CommandLine& CommandLine::Route(std::vector<std::string>& arguments, size_t position) {
  if (position == arguments.size()) return *this;
  for (const auto& [name, subcommand] : state_->subcommands) {
    const std::string& alias = subcommand->state_->alias;
    if (!alias.empty() && arguments[position] == alias) arguments[position] = name;
    if (arguments[position] == name) return subcommand->Route(arguments, position + 1);
  }
  if (state_->program == nullptr) return *this;
  while (position < arguments.size() && arguments[position].starts_with('-')) {
    const std::string& word = arguments[position++];
    if (word == "--") break;
    if (state_->TakesValue(word)) ++position;
  }
  if (position < arguments.size()) {
    state_->program->assign(arguments.begin() + static_cast<ptrdiff_t>(position), arguments.end());
    arguments.resize(position + 1);
    arguments.back() = "program";
  }
  return *this;
}

absl::Status CommandLine::Misuse(const std::string& message) {
  absl::Status status = Error("{}", message);
  status.SetPayload(kMisuseMark, absl::Cord());
  return status;
}

int CommandLine::Run(std::vector<std::string> arguments) {
  // "help COMMAND" means "COMMAND --help".
  const bool wants_help =
      !state_->subcommands.empty() && !arguments.empty() && arguments[0] == "help";
  if (wants_help) arguments.erase(arguments.begin());
  const State& chosen = *Route(arguments, 0).state_;
  if (wants_help && (arguments.empty() || &chosen != state_.get()))
    arguments.emplace_back("--help");
  std::reverse(arguments.begin(), arguments.end());
  absl::StatusOr<int> result = Misuse("no such command");
  try {
    state_->app->parse(std::move(arguments));
    if (chosen.action) result = chosen.action();
  } catch (const CLI::Success& request) {
    return state_->app->exit(request);
  } catch (const CLI::ParseError& error) {
    const std::vector<std::string> unknown = chosen.app->remaining();
    result = Misuse(unknown.empty() ? error.what() : chosen.NotUnderstood(unknown[0]));
  }
  if (result.status().GetPayload(kMisuseMark)) {
    Complain(fmt::format(R"({}; see "{} --help")", MessageOf(result.status()), chosen.full_name));
    return chosen.failure_code.value_or(kBadUsage);
  }
  if (result.ok() && std::fflush(stdout) == 0) return *result;
  Complain(MessageOf(result.ok() ? ErrnoError("cannot write the output") : result.status()));
  return chosen.failure_code.value_or(kFailure);
}

}  // namespace truce
