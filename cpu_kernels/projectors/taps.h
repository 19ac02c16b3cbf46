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

constexpr int kSteps = 32;

// Steps whose cells and weights are known, and whose values are still to be fetched. Working out
// many and then fetching many keeps each loop's chain of dependent instructions short. As one
// loop, the chain would fill the CPU's scheduler and leave its units idle.
template <int Slices, int Size, int Taps>
struct Steps {
    const float* from[kSteps];
    Ints cells[kSteps];
    Vec weights[kSteps][Taps];

    // Step i starts at cell `first` of a line. Its window starts `before` cells ahead of lane 0's.
    INLINE void aim(int i, Line line, Ints first, int before = 0) {
        if constexpr (kDeep<Slices> || Size == 0) {
            from[i] = line.values, cells[i] = clamp(first, -Taps, line.length);
        } else {
            // Where this clamps, every lane is outside the line, and the window holds only zeros.
            from[i] = line.values + least(most(first[0] - before, -kMargin), line.length);
            cells[i] = first - first[0] + before;
        }
    }

    // What step i gives the slice that lies `offset` values on, in a group that is not deep.
    INLINE Vec value(int i, ptrdiff_t offset = 0) const {
        const Neighbours<Size> values(from[i] + offset, cells[i]);
        Vec sum = weights[i][0] * values[0];
        UNROLL for (int tap = 1; tap < Taps; ++tap)
            sum = fma(weights[i][tap], values[tap], sum);
        return sum;
    }

    INLINE void add_to(float* sums, int count, ptrdiff_t stride) const {
        constexpr int kHeld = Slices < 8 ? Slices : 8, kParts = Slices / kLanes;
        for (int first = 0; first < Slices; first += kHeld) {
            Vec held[kHeld];
            UNROLL for (int k = 0; k < kHeld; ++k)
                held[k] = load(sums + (first + k) * kLanes);
            for (int i = 0; i < count; ++i) {
                UNROLL for (int k = 0; k < kHeld; ++k) {
                    if constexpr (kDeep<Slices>) {
                        const int lane = first / kParts + k / kParts;
                        const float* cell = from[i] + cells[i][lane] * stride + k % kParts * kLanes;
                        Vec sum = load(cell) * weights[i][0][lane];
                        UNROLL for (int tap = 1; tap < Taps; ++tap)
                            sum = fma(load(cell + tap * stride), weights[i][tap][lane], sum);
                        held[k] += sum;
                    } else {
                        held[k] += value(i, (first + k) * stride);
                    }
                }
            }
            UNROLL for (int k = 0; k < kHeld; ++k)
                store(sums + (first + k) * kLanes, held[k]);
        }
    }
};

// One tap at any cells. For boxes that are wider than the compiled variants allow.
template <int Slices>
inline void add_tap(float* sums, Line line, Ints at, Vec weight) {
    Steps<Slices, 0, 1> step;
    step.aim(0, line, at);
    step.weights[0][0] = weight;
    step.add_to(sums, 1, line.stride);
}

// Lays out `count` cells of each slice, from rows `from_stride` apart, as a Line expects them.
template <int Slices>
inline void interleave(const float* from, size_t from_stride, int count, float* to, size_t stride) {
    if constexpr (kDeep<Slices>)
        transpose(from, from_stride, to, stride, Slices, count);
    else
        for (int s = 0; s < Slices; ++s)
            memcpy(to + s * stride, from + s * from_stride, count * sizeof(float));
}

// Zeroes `count` cells of each slice of a Line, from cell `first` on.
template <int Slices>
inline void clear_cells(float* values, size_t stride, ptrdiff_t first, size_t count) {
    if constexpr (kDeep<Slices>)
        clear(values + first * Slices, count * Slices);
    else
        for (int s = 0; s < Slices; ++s) clear(values + s * stride + first, count);
}

constexpr int kMostSlices = 32;

// Calls work(Constant<n>, first) on groups of n slices, which share their weights.
template <int Slices = kMostSlices, class Work>
inline void for_slice_groups(int slices, Work work, int first = 0) {
    for (; first + Slices <= slices; first += Slices) work(Constant<Slices>{}, first);
    if constexpr (Slices > 1) for_slice_groups<Slices / 2>(slices, work, first);
}

}  // namespace ISA
