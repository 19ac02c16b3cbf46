# The kernels are compiled once for each instruction set; module.cpp picks one at run time.
add_kernel_module(_projectors module.cpp)

function(add_instruction_set name)
  add_library(kernels_${name} OBJECT
    cone_backproject.cpp cone_pair.cpp helix_backproject.cpp kernels.cpp
    slice_adjoint.cpp slice_backproject.cpp slice_forward.cpp vector_pair.cpp)
  use_kernel_options(kernels_${name})
  target_compile_definitions(kernels_${name} PRIVATE ISA=${name})
  # Forward and adjoint must round a ray's position alike, so only the source may fuse.
  target_compile_options(kernels_${name} PRIVATE -ffp-contract=off ${ARGN})
  target_link_libraries(_projectors PRIVATE kernels_${name})
endfunction()

add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(_projectors PRIVATE HAVE_X86_KERNELS)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
endif()
