"""The CUDA backend: the kernels of gpu_kernels/, compiled and launched through CuPy."""
