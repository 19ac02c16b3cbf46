add_kernel_module(_trace module.cpp)
