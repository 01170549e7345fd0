cmake_minimum_required(VERSION 3.26)
project(lrss LANGUAGES C)

option(LRSS_CHECKED "Build with bounds checks and AddressSanitizer" OFF)

if(NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "lrss needs GCC or Clang. On Windows set CMAKE_ARGS to \"-T ClangCL\".")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})

set(CORE "${CMAKE_CURRENT_SOURCE_DIR}/src/lrss/_core")
if(LRSS_CHECKED)
  set(BOUNDS True)
  add_compile_options(-fsanitize=address -fno-omit-frame-pointer -g)
  add_link_options(-fsanitize=address)
else()
  set(BOUNDS False)
endif()
set(CYTHON Python::Interpreter -m cython -3 -I "${CMAKE_CURRENT_SOURCE_DIR}/src"
  -X boundscheck=${BOUNDS},wraparound=False,cdivision=True,initializedcheck=False)
if(MSVC)
  set(GNU_STYLE "/clang:")
endif()
add_compile_options(${GNU_STYLE}-O3 ${GNU_STYLE}-fno-math-errno -Wno-psabi)
if(SKBUILD_SABI_VERSION)
  set(ABI USE_SABI ${SKBUILD_SABI_VERSION})
endif()

# Compiles NAME.c into FOLDER. Further arguments are compiler flags.
function(add_extension NAME FOLDER)
  string(REPLACE "/" "_" TARGET "${FOLDER}_${NAME}")
  python_add_library(${TARGET} MODULE "${CMAKE_CURRENT_BINARY_DIR}/${NAME}.c" WITH_SOABI ${ABI})
  add_dependencies(${TARGET} translate_${NAME})
  set_target_properties(${TARGET} PROPERTIES OUTPUT_NAME ${NAME} LIBRARY_OUTPUT_DIRECTORY ${FOLDER})
  target_include_directories(${TARGET} PRIVATE "${CORE}")
  target_compile_options(${TARGET} PRIVATE ${ARGN})
  install(TARGETS ${TARGET} DESTINATION ${FOLDER})
endfunction()

# Makes NAME.c from the file of that name in SOURCE.
function(translate NAME SOURCE)
  add_custom_command(OUTPUT ${NAME}.c DEPENDS "${SOURCE}/${NAME}.pyx" DEPFILE ${NAME}.c.dep VERBATIM
    COMMAND ${CYTHON} --shared lrss._core._runtime "${SOURCE}/${NAME}.pyx" -o ${NAME}.c --depfile)
  add_custom_target(translate_${NAME} DEPENDS ${NAME}.c)
endfunction()

# Cython's memoryview support, once for all modules.
add_custom_command(OUTPUT _runtime.c VERBATIM
  COMMAND Python::Interpreter -m cython -3 --generate-shared=${CMAKE_CURRENT_BINARY_DIR}/_runtime.c)
add_custom_target(translate__runtime DEPENDS _runtime.c)
add_extension(_runtime lrss/_core)

foreach(NAME bundles cpu linalg ordered search series smoother spectral splines)
  translate(${NAME} "${CORE}")
  add_extension(${NAME} lrss/_core)
endforeach()

foreach(NAME basis cholesky cross eigen factor lambdas own quadratic reml responses rows scale
    shares)
  translate(${NAME} "${CORE}/engine")
  add_extension(${NAME} lrss/_core/engine)
endforeach()

# These are built a second time for AVX2; lrss._core picks one set at import.
foreach(NAME cells filtering kalman kernels patches pieces runs scan sparse)
  translate(${NAME} "${CORE}")
  add_extension(${NAME} lrss/_core)
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    add_extension(${NAME} lrss/_core/avx2 -mavx2 -mfma)
  endif()
endforeach()
