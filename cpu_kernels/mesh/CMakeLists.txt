add_kernel_module(_mesh module.cpp)
