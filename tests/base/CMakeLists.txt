truce_test(base SOURCES unit_text_test.cc DEPS truce_base)
