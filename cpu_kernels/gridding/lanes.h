// Moving values between rows in memory and vector lanes.
#pragma once

#include <string.h>

#include <utility>

#include "projectors/simd.h"

namespace ISA {

using EveryLane = std::make_integer_sequence<int, kLanes>;

// Lane numbers from kLanes on are those of `b`.
template <int... From>
INLINE Vec shuffle(Vec a, Vec b) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, From...);
#else
    return __builtin_shuffle(a, b, Ints{From...});
#endif
}

// The even lanes of both in `a`, and the odd ones in `b`.
template <int... Lane>
INLINE void unzip(Vec& a, Vec& b, std::integer_sequence<int, Lane...>) {
    const Vec even = shuffle<(2 * Lane)...>(a, b);
    b = shuffle<(2 * Lane + 1)...>(a, b), a = even;
}

template <int Size, int... Lane>
INLINE void swap_blocks(Vec* tile, std::integer_sequence<int, Lane...> lanes) {
    UNROLL for (int row = 0; row < kLanes; ++row) {
        if (row & Size) continue;
        const Vec a = tile[row], b = tile[row + Size];
        tile[row] = shuffle<(Lane & Size ? kLanes + Lane - Size : Lane)...>(a, b);
        tile[row + Size] = shuffle<(Lane & Size ? kLanes + Lane : Lane + Size)...>(a, b);
    }
    if constexpr (Size > 1) swap_blocks<Size / 2>(tile, lanes);
}

// Transposes kLanes vectors.
INLINE void turn(Vec* tile) { swap_blocks<kLanes / 2>(tile, EveryLane{}); }

// As load and store, where only `count` values may be touched.
__attribute__((noinline)) inline Vec load_few(const float* from, int count) {
    Vec value{};
    memcpy(&value, from, count * sizeof(float));
    return value;
}
INLINE Vec load(const float* from, int count) {
    return count >= kLanes ? load(from) : load_few(from, count);
}
__attribute__((noinline)) inline void store_few(float* to, Vec value, int count) {
    memcpy(to, &value, count * sizeof(float));
}
INLINE void store(float* to, Vec value, int count) {
    count >= kLanes ? store(to, value) : store_few(to, value, count);
}

}  // namespace ISA
