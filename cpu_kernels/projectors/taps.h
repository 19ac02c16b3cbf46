// The innermost step of every kernel: each lane adds a few neighbouring values, weighted, to its
// sum, in each slice of a group.
#pragma once

#include "support.h"

namespace ISA {

// A group that fills a vector is stored deep, as [cell][slice], and its sums as [lane][slice]: a
// tap is then a plain load. A smaller group is stored [slice][cell] with sums [slice][lane], and
// its taps come from windows. Both give a slice the same arithmetic, so that a result does not
// depend on how a stack is cut.
template <int Slices>
constexpr bool kDeep = Slices >= kLanes;

template <int Slices>
INLINE int sum_index(int slice, int lane) {
    return kDeep<Slices> ? lane * Slices + slice : slice * kLanes + lane;
}

// A line of `length` cells between margins of zeros. `stride` leads to the next cell of a deep
// group, and to the next slice of another.
struct Line {
    const float* values;
    ptrdiff_t stride;
    int length;
};

template <int Slices, int Taps>
INLINE void add_deep(Vec* sums, Line line, Ints first, const Vec* weights) {
    constexpr int kParts = Slices / kLanes;
    alignas(Vec) int cells[kLanes];
    alignas(Vec) float shares[Taps][kLanes];
    *reinterpret_cast<Ints*>(cells) = clamp(first, -Taps, line.length);
    UNROLL for (int tap = 0; tap < Taps; ++tap) store(shares[tap], weights[tap]);
    // Through memory, where a broadcast is free; from registers each would be a shuffle.
    asm("" : "+m"(cells), "+m"(shares));
    UNROLL for (int lane = 0; lane < kLanes; ++lane) {
        const float* from = line.values + cells[lane] * line.stride;
        UNROLL for (int tap = 0; tap < Taps; ++tap)
            UNROLL for (int part = 0; part < kParts; ++part) {
                Vec& sum = sums[lane * kParts + part];
                sum = fma(load(from + tap * line.stride + part * kLanes), shares[tap][lane], sum);
            }
    }
}

// The values at from[at + tap], where `at` lies within a window of this size.
template <int Size>
struct Neighbours {
    const float* from;
    Ints at;
    Window<Size> shared;
    INLINE Neighbours(const float* from, Ints at) : from(from), at(at), shared(from) {}
    INLINE Vec operator[](int tap) const {
        if (tap == 0) return shared[at];
        return kSharedWindow ? shared[at + tap] : Window<Size>(from + tap)[at];
    }
};

// Adds weights[tap] times cell first + tap. A window starts `before` cells ahead of lane 0's.
template <int Slices, int Size, int Taps>
INLINE void add_taps(Vec* sums, Line line, Ints first, int before, const Vec* weights) {
    if constexpr (kDeep<Slices>) {
        add_deep<Slices, Taps>(sums, line, first, weights);
    } else {
        const int start = Size ? first[0] - before : 0;
        const Ints at = Size ? first - first[0] + before : first;
        // Where this clamps, every lane is outside the line, and the window holds only zeros.
        const float* from = line.values + least(most(start, -kMargin), line.length);
        UNROLL for (int s = 0; s < Slices; ++s) {
            const Neighbours<Size> values(from + s * line.stride, at);
            UNROLL for (int tap = 0; tap < Taps; ++tap) sums[s] = fma(weights[tap], values[tap], sums[s]);
        }
    }
}

// Lays out `count` cells of each slice, from rows `from_stride` apart, as a Line expects them.
template <int Slices>
inline void interleave(const float* from, size_t from_stride, int count, float* to, size_t stride) {
    if constexpr (kDeep<Slices>) transpose(from, from_stride, to, stride, Slices, count);
    else
        for (int s = 0; s < Slices; ++s)
            memcpy(to + s * stride, from + s * from_stride, count * sizeof(float));
}

// Zeroes `count` cells of each slice of a Line, from cell `first` on.
template <int Slices>
inline void clear_cells(float* values, size_t stride, ptrdiff_t first, size_t count) {
    if constexpr (kDeep<Slices>) clear(values + first * Slices, count * Slices);
    else
        for (int s = 0; s < Slices; ++s) clear(values + s * stride + first, count);
}

constexpr int kMostSlices = 16;

// Calls work(Constant<n>, first) on groups of n slices, which share their weights.
template <int Slices = kMostSlices, class Work>
inline void for_slice_groups(int slices, Work work, int first = 0) {
    for (; first + Slices <= slices; first += Slices) work(Constant<Slices>{}, first);
    if constexpr (Slices > 1) for_slice_groups<Slices / 2>(slices, work, first);
}

}  // namespace ISA
