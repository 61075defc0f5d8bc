truce_test(policy SOURCES properties_test.cc worked_test.cc DEPS truce_policy rapidcheck)
