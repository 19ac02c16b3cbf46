add_kernel_module(_priors priors.cpp)
