foreach(case IN ITEMS
    WorksFromAnyPrefixWithTheBuildGone FstabLinesMountRemountAndUnmount MountFuseFindsItInPath
    FstabServesAPartitionInPlaceWithSuidAndDev
    TheUnitVerifiesAndItsCommandsWork ManualPagesAndCompletionKnowTheCommands
    ProgramsBuildAgainstTheLibrary)
  add_test(NAME Installed.${case}
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/installed_test.sh ${PROJECT_BINARY_DIR} ${case})
  set_tests_properties(Installed.${case} PROPERTIES LABELS packaging TIMEOUT 120 SKIP_RETURN_CODE 77)
endforeach()

foreach(case IN ITEMS
    AMissingLibraryIsNamed FoldersThatIncludeEachOtherAreFound TwoTypesOfOneNameAreFound)
  add_test(NAME Source.${case} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/source_test.sh ${case})
  set_tests_properties(Source.${case} PROPERTIES LABELS packaging TIMEOUT 60)
endforeach()
