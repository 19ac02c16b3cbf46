add_kernel_module(_readings module.cpp)
