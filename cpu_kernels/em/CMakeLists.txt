add_kernel_module(_em module.cpp)
