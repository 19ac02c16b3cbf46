# As the projectors, compiled once for each instruction set.
add_kernel_module(_gridding module.cpp)

function(add_gridding name)
  add_library(gridding_${name} OBJECT gridding.cpp)
  use_kernel_options(gridding_${name})
  target_compile_definitions(gridding_${name} PRIVATE ISA=${name})
  target_compile_options(gridding_${name} PRIVATE ${ARGN})
  if(NOT SANITIZE)
    # The loops are vectors already: -O3 only takes longer to compile.
    target_compile_options(gridding_${name} PRIVATE -O2)
  endif()
  target_link_libraries(_gridding PRIVATE gridding_${name})
endfunction()

add_gridding(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(_gridding PRIVATE HAVE_X86_KERNELS)
  add_gridding(avx2 -mavx2 -mfma)
  add_gridding(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
endif()
