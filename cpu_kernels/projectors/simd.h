// Vectors of the instruction set that this file is being compiled for.
//
// Everything compiled per instruction set lives in the namespace ISA and uses no template of the
// standard library: the linker keeps one copy of such a template, which might hold AVX-512.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kWindow = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kWindow = 8;
#else
constexpr int kLanes = 4, kWindow = 16;
#endif

// Whether a lane's taps come from one window. Narrow windows are loaded anew for each tap, so that
// they need not leave room for the taps.
constexpr bool kSharedWindow = kLanes == 16;

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef int Ints __attribute__((vector_size(4 * kLanes)));
typedef float Unaligned __attribute__((vector_size(4 * kLanes), aligned(4)));

INLINE Vec load(const float* from) { return *reinterpret_cast<const Unaligned*>(from); }
INLINE void store(float* to, Vec value) { *reinterpret_cast<Unaligned*>(to) = value; }
INLINE Vec splat(float value) { return value - Vec{}; }
INLINE Ints truncate(Vec value) { return __builtin_convertvector(value, Ints); }
INLINE Vec to_float(Ints value) { return __builtin_convertvector(value, Vec); }
INLINE Vec keep(Ints where, Vec value) { return (Vec)(where & (Ints)value); }
INLINE Ints clamp(Ints value, int low, int high) {
    const Ints raised = value > low ? value : low - Ints{};
    return raised < high ? raised : high - Ints{};
}
INLINE Vec lane_numbers() {
    static const float numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}

#if defined(__AVX512F__)

INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
INLINE Vec min(Vec a, Vec b) { return _mm512_min_ps(a, b); }
INLINE Vec max(Vec a, Vec b) { return _mm512_max_ps(a, b); }
INLINE Vec floor(Vec a) {
    return _mm512_roundscale_ps(a, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
}
INLINE Vec sqrt(Vec a) { return _mm512_sqrt_ps(a); }
INLINE Vec gather(const float* from, Ints at) { return _mm512_i32gather_ps((__m512i)at, from, 4); }
INLINE Vec load_four(const float* from) { return _mm512_zextps128_ps512(_mm_loadu_ps(from)); }
INLINE Vec pick(Vec a, Ints at) { return _mm512_permutexvar_ps((__m512i)at, a); }
INLINE Vec pick(Vec a, Vec b, Ints at) { return _mm512_permutex2var_ps(a, (__m512i)at, b); }
INLINE Vec pick(Vec a, Vec b, Vec c, Vec d, Ints at) {
    return _mm512_mask_blend_ps(_mm512_test_epi32_mask((__m512i)at, _mm512_set1_epi32(32)),
                                pick(a, b, at), pick(c, d, at));
}

#elif defined(__AVX2__)

INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
INLINE Vec min(Vec a, Vec b) { return _mm256_min_ps(a, b); }
INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
INLINE Vec floor(Vec a) { return _mm256_floor_ps(a); }
INLINE Vec sqrt(Vec a) { return _mm256_sqrt_ps(a); }
INLINE Vec gather(const float* from, Ints at) { return _mm256_i32gather_ps(from, (__m256i)at, 4); }
INLINE Vec load_four(const float* from) { return _mm256_zextps128_ps256(_mm_loadu_ps(from)); }
INLINE Vec where_negative(Ints test, Vec yes, Vec no) {
    Vec sign = (Vec)test;
    asm("" : "+v"(sign));  // or GCC adds a comparison that the blend does not need
    return _mm256_blendv_ps(no, yes, sign);
}
INLINE Vec pick(Vec a, Ints at) { return _mm256_permutevar8x32_ps(a, (__m256i)at); }
INLINE Vec pick(Vec a, Vec b, Ints at) {
    return where_negative(at << 28, pick(b, at), pick(a, at));
}
INLINE Vec pick(Vec a, Vec b, Vec c, Vec d, Ints at) {
    return where_negative(at << 27, pick(c, d, at), pick(a, b, at));
}

#else

INLINE Vec fma(Vec a, Vec b, Vec c) { return a * b + c; }
INLINE Vec min(Vec a, Vec b) { return keep(a < b, a) + keep(~(a < b), b); }
INLINE Vec max(Vec a, Vec b) { return keep(a > b, a) + keep(~(a > b), b); }
INLINE Vec floor(Vec a) {
    const Vec whole = to_float(truncate(a));
    return whole + to_float(whole > a);
}
INLINE Vec sqrt(Vec a) {
    for (int lane = 0; lane < kLanes; ++lane) a[lane] = __builtin_sqrtf(a[lane]);
    return a;
}
INLINE Vec gather(const float* from, Ints at) {
    return Vec{from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
}

#endif

#if defined(__AVX512F__) || !defined(__AVX2__)
INLINE Vec where_negative(Ints test, Vec yes, Vec no) { return test < 0 ? yes : no; }
#endif

// The values from place 1 on, out of those from place 0 on and from place 2 on.
INLINE Vec between(Vec from_0, Vec from_2) {
#if defined(__AVX512F__)
    return _mm512_shuffle_ps(from_0, from_2, 0x99);
#elif defined(__AVX2__)
    return _mm256_shuffle_ps(from_0, from_2, 0x99);
#else
    return Vec{from_0[1], from_0[2], from_2[1], from_2[2]};
#endif
}

INLINE Vec fma(Vec a, float b, Vec c) { return fma(a, splat(b), c); }
INLINE Vec fma(Vec a, float b, float c) { return fma(a, splat(b), splat(c)); }
INLINE Vec clamp(Vec a, float low, float high) { return min(max(a, splat(low)), splat(high)); }

// The angle of (x, y) for x > 0: halved into [-1, 1], then Abramowitz and Stegun 4.4.49.
INLINE Vec angle_of(Vec y, Vec x) {
    const Vec t = y / (x + sqrt(fma(y, y, x * x))), t2 = t * t;
    constexpr float series[] = {-0.0161657367f, 0.0429096138f, -0.0752896400f, 0.1065626393f,
                                -0.1420889944f, 0.1999355085f, -0.3333314528f, 1.0f};
    Vec sum = splat(0.0028662257f);
    UNROLL for (float term : series)
        sum = fma(sum, t2, splat(term));
    return sum * (t + t);
}

// Size * kWindow neighbouring values, held in registers and looked up by permuting: several times
// faster than a gather. An index outside the window gives some value inside it. Size 0 is a true
// gather, for lanes that lie too far apart, and needs valid indices.
template <int Size>
struct Window {
#if defined(__AVX2__)
    Vec part[Size];
    INLINE explicit Window(const float* from) {
        UNROLL for (int i = 0; i < Size; ++i) {
            Vec loaded = load(from + i * kLanes);
            // Without this the compiler repeats the unaligned load in every permute.
            asm("" : "+v"(loaded));
            part[i] = loaded;
        }
    }
    INLINE Window(const float* one, float share, const float* other, float other_share) {
        UNROLL for (int i = 0; i < Size; ++i)
            part[i] = fma(load(one + i * kLanes), share, load(other + i * kLanes) * other_share);
    }
    // A short window has only four values in its last part, which seldom span two cache lines.
    INLINE Window(const float* one, const float* other, Vec ratio, bool is_short) {
        UNROLL for (int i = 0; i < Size; ++i, one += kLanes, other += kLanes)
            part[i] = is_short && i + 1 == Size ? fma(load_four(other), ratio, load_four(one))
                                                : fma(load(other), ratio, load(one));
    }
    INLINE Vec operator[](Ints at) const {
        if constexpr (Size == 1)
            return pick(part[0], at);
        else if constexpr (Size == 2)
            return pick(part[0], part[1], at);
        else
            return pick(part[0], part[1], part[2], part[3], at);
    }
#else
    const float* from;
    INLINE explicit Window(const float* from) : from(from) {}
    INLINE Vec operator[](Ints at) const { return gather(from, at & (Size * kWindow - 1)); }
#endif
};

template <>
struct Window<0> {
    const float* from;
    INLINE explicit Window(const float* from) : from(from) {}
    INLINE Vec operator[](Ints at) const { return gather(from, at); }
};

// A place within a window of `Cells`, plus that number. Such floats share an exponent, so their
// bits hold the cell and the rest, which takes half the time of rounding.
template <int Cells>
struct Biased {
    static constexpr int kRestBits = 23 - __builtin_ctz(Cells);
    Vec place;
    // Only the bits that index the window count.
    INLINE Ints cell() const { return (Ints)place >> kRestBits; }
    // The rest, plus `Cells`.
    INLINE Vec rest() const { return (Vec)((Ints)place & ~((Cells - 1) << kRestBits)); }
};

}  // namespace ISA
