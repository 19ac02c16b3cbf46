// Integrals of a step function over boxes of one width that follow each other: the rows of a
// detector column over a pillar of voxels, or the reverse.
#pragma once

#include "boxes.h"

namespace ISA {

// Box i lies from start + i * width on, in cells of the function.
struct Boxes {
    float start, width;
    int first, last;  // The first is at the start of a vector.
};

template <bool Add, int Size, int Taps>
INLINE void resample_as(const float* values, int length, Boxes boxes, float* to) {
    constexpr float kBias = Size * kWindow;
    const Vec ahead = lane_numbers() * boxes.width, width = splat(boxes.width);
    constexpr int kPlanned = 16;
    for (int first = boxes.first; first < boxes.last; first += kPlanned * kLanes) {
        // Where each vector's window starts, found ahead so that no load waits for it.
        int starts[kPlanned];
        float pasts[kPlanned];
        UNROLL for (int i = 0; i < kPlanned; i += kLanes) {
            const Vec box = fma(lane_numbers(), kLanes, first + i * kLanes);
            const Vec low = fma(box, boxes.width, boxes.start), whole = floor(low);
            const Ints start = truncate(clamp(whole, -kMargin, length));
            memcpy(starts + i, &start, sizeof start), store(pasts + i, low - whole + kBias);
        }
        const int count = least(kPlanned, blocks(boxes.last - first, kLanes));
        for (int i = 0; i < count; ++i) {
            const Biased<Size * kWindow> low = {ahead + pasts[i]};
            const Neighbours<Size> cells(values + starts[i], low.cell());
            // Three taps are for boxes wider than a cell, which reach the end of their first.
            Vec weight = kBias + 1 - low.rest();
            if (Taps != 3) weight = min(weight, width);
            float* out = to + first + i * kLanes;
            Vec rest = width, sum = Add ? fma(weight, cells[0], load(out)) : weight * cells[0];
            UNROLL for (int tap = 1; tap < Taps; ++tap) {
                rest -= weight, weight = tap + 1 < Taps ? min(rest, splat(1)) : rest;
                sum = fma(weight, cells[tap], sum);
            }
            store(out, sum);
        }
    }
}

// Writes or adds the integral over box i to to[i], in whole vectors. `values` has margins of zeros.
template <bool Add>
INLINE void resample(const float* values, int length, Boxes boxes, float* to) {
    const auto fits = [&](int size, int taps) {
        const float reach = (kLanes - 1) * boxes.width + (kSharedWindow ? taps : 1);
        return boxes.width <= taps - 1 && reach <= size * kWindow - 0.001f;
    };
    if (fits(1, 2)) return resample_as<Add, 1, 2>(values, length, boxes, to);
    if (fits(2, 2)) return resample_as<Add, 2, 2>(values, length, boxes, to);
    if (fits(2, 3)) return resample_as<Add, 2, 3>(values, length, boxes, to);
    if (fits(4, 5)) return resample_as<Add, 4, 5>(values, length, boxes, to);
    for (int i = boxes.first; i < boxes.last; i += kLanes) {
        const Vec box = lane_numbers() + float(i);
        if (!Add) store(to + i, Vec{});
        add_wide_integrals<1>(to + i, {values, 0, length}, fma(box, boxes.width, boxes.start),
                              fma(box + 1.0f, boxes.width, boxes.start), splat(1),
                              cells(boxes.width) + 1);
    }
}

}  // namespace ISA
