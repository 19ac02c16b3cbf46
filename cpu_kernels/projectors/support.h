// Scratch memory, scalar helpers, and the choice between variants of an inner loop.
#pragma once

#include <stdlib.h>
#include <string.h>

#include "kernels.h"
#include "simd.h"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace ISA {

// Zeros on either side of a padded line, so that a window may start or end outside it.
constexpr int kMargin = 80;
// A line whose scale is below this lies behind the source.
constexpr float kLeastScale = 1e-6f;

template <class T>
INLINE T least(T a, T b) {
    return b < a ? b : a;
}
template <class T>
INLINE T most(T a, T b) {
    return b > a ? b : a;
}
INLINE int blocks(int count, int size) { return (count + size - 1) / size; }
INLINE int round_up(int count, int size) { return blocks(count, size) * size; }
INLINE int floor_within(float value, int low, int high) {
    return int(__builtin_floorf(least(float(high), most(float(low), value))));
}
INLINE int ceil_within(float value, int low, int high) {
    return -floor_within(-value, -high, -low);
}

// An odd number of cache lines, so that rows at this stride spread over all cache sets.
INLINE int odd_stride(int floats) { return round_up(floats, 16) | 16; }

INLINE int thread_number() {
#ifdef _OPENMP
    return omp_get_thread_num();
#else
    return 0;
#endif
}

INLINE void clear(float* values, size_t count) { memset(values, 0, count * sizeof(float)); }

// Uninitialised. Made outside parallel regions, which an exception must not leave.
struct Scratch {
    float* const data;
    explicit Scratch(size_t count) : data(static_cast<float*>(allocate(count * sizeof(float)))) {}
    Scratch(const Scratch&) = delete;
    ~Scratch() { free(data); }
};

// to[c * to_stride + r] = from[r * from_stride + c], or += where Add.
template <bool Add = false>
inline void transpose(const float* from, size_t from_stride, float* to, size_t to_stride, int rows,
                      int columns) {
    typedef float Four __attribute__((vector_size(16), aligned(4)));
    const auto put = [](auto& place, auto value) { place = Add ? place + value : value; };
    for (int first = 0; first < rows; first += 16) {
        const int last = least(first + 16, rows), whole = first + (last - first) / 4 * 4;
        int c = 0;
        for (; c + 4 <= columns; c += 4) {
            for (int r = first; r < whole; r += 4) {
                Four in[4];
                UNROLL for (int i = 0; i < 4; ++i)
                    in[i] = *reinterpret_cast<const Four*>(from + (r + i) * from_stride + c);
                UNROLL for (int i = 0; i < 4; ++i) {
                    Four* place = reinterpret_cast<Four*>(to + (c + i) * to_stride + r);
                    const Four turned = {in[0][i], in[1][i], in[2][i], in[3][i]};
                    *place = Add ? *place + turned : turned;
                }
            }
        }
        for (int r = first; r < last; ++r)
            for (int rest = r < whole ? c : 0; rest < columns; ++rest)
                put(to[rest * to_stride + r], from[r * from_stride + rest]);
    }
}

template <int Value>
struct Constant {
    static constexpr int value = Value;
};

// An inner loop is compiled for several sizes of window and numbers of taps. The last variant,
// with gathers and any number of taps, serves whatever the others cannot.
constexpr int kVariants = 8;
constexpr int kVariantWindow[kVariants] = {1, 2, 1, 2, 4, 2, 4, 0};
constexpr int kVariantTaps[kVariants] = {2, 2, 3, 3, 3, 5, 5, 0};

// The cheapest variant for lanes whose first taps lie up to `reach` past the window's start.
INLINE int variant_for(int reach, int taps) {
    int variant = 0;
    while (variant < kVariants - 1 &&
           (taps > kVariantTaps[variant] || reach + (kSharedWindow ? kVariantTaps[variant] : 1) >
                                                kVariantWindow[variant] * kWindow))
        ++variant;
    return variant;
}

// Calls work(Constant<window>, Constant<taps>).
template <int Variant = 0, class Work>
INLINE void with_variant(int variant, Work work) {
    if (variant == Variant)
        work(Constant<kVariantWindow[Variant]>{}, Constant<kVariantTaps[Variant]>{});
    else if constexpr (Variant + 1 < kVariants)
        with_variant<Variant + 1>(variant, work);
}

// Calls work(Constant<window>) with the smallest window that holds `span` values.
template <class Work>
INLINE void with_window(int span, Work work) {
    if (span <= kWindow)
        work(Constant<1>{});
    else if (span <= 2 * kWindow)
        work(Constant<2>{});
    else if (span <= 4 * kWindow)
        work(Constant<4>{});
    else
        work(Constant<0>{});
}

// Whole cells that a stretch of this width can reach into, past its first.
INLINE int cells(float width) { return ceil_within(width * 1.0001f, 1, 1 << 24); }

}  // namespace ISA
