#pragma once

// Builds a function and all that it calls for AVX2 too. The loader picks the build at run time,
// where the platform can.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define WIDEST_VECTORS __attribute__((flatten, target_clones("arch=x86-64-v3", "default")))
#else
#define WIDEST_VECTORS
#endif
