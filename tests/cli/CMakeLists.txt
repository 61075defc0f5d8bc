truce_test(cli
  SOURCES command_line_test.cc config_test.cc errors_test.cc in_place_test.cc lifecycle_test.cc
          mistakes_test.cc report_test.cc steering_test.cc
  DEPS truce_test_mount truce_command_line truce_history_report truce_interactive)
