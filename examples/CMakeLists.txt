add_executable(table-scan table_scan.c)
add_executable(collector collector.cc)
target_compile_definitions(table-scan PRIVATE _DEFAULT_SOURCE)
foreach(example table-scan collector)
  target_link_libraries(${example} PRIVATE truce_lib)
  set_target_properties(${example} PROPERTIES
    RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples
    UNITY_BUILD OFF)
endforeach()
