// From a sinogram to the spectra of its filtered views. The views fill the lanes, one set as the
// real part and one as the imaginary.
#pragma once

#include "fft.h"
#include "lanes.h"
#include "projectors/support.h"

namespace ISA {

constexpr int kViewsAtOnce = 2 * kLanes;

inline void read_views(const Gridding& plan, const float* sinogram, ptrdiff_t stride, int first,
                       Points rows) {
    for (int part = 0; part < 2; ++part, first += kLanes) {
        for (int column = 0; column < plan.columns; column += kLanes) {
            const int count = plan.columns - column;
            Vec tile[kLanes];
            UNROLL for (int i = 0; i < kLanes; ++i) {
                const int view = least(first + i, plan.views - 1);
                const float* from = sinogram + view * stride + column;
                __builtin_prefetch(from + 64);
                tile[i] = load(from, count) *
                          load(plan.weights + view * plan.weight_stride + column, count);
            }
            turn(tile);
            UNROLL for (int i = 0; i < kLanes; ++i)
                store(rows.from(column + i).data + part * kLanes, tile[i]);
        }
    }
}

// Leaves the filtered views, `before` columns in and padded with zeros, in `filtered`.
inline void filter_views(const Gridding& plan, Points rows, Points filtered) {
    const int length = plan.filter.length;
    const Complex left = rows[0], right = rows[plan.columns - 1];
    clear(rows.from(plan.columns).data, size_t(length - plan.columns) * rows.stride);
    transform(plan.filter, rows);
    for (int at = 0; at < length; ++at) rows[at] = rows[at] * plan.response[at];
    // A second transform with the same sign gives the row backwards.
    transform_scrambled(plan.filter, rows);
    for (int at = 0; at < plan.width; ++at) {
        const int back = plan.before - at;
        filtered[at] = rows[back < 0 ? back + length : back] + left * plan.tails[at] +
                       right * plan.tails[plan.width + at];
    }
    clear(filtered.from(plan.width).data, size_t(plan.radial.length - plan.width) * rows.stride);
}

// Parts the two sets of views, and shifts each to the middle of the image.
inline void write_spectra(const Gridding& plan, Points both, int first, const Memory& memory) {
    const int32_t* places = plan.radial.places;
    const int length = plan.radial.length;
    for (int part = 0; part < 2; ++part, first += kLanes) {
        const auto shift_in = [&](int row) {
            const float* from = plan.shifts + size_t(2 * row) * plan.padded_views + first;
            return Complex{load(from), load(from + plan.padded_views)};
        };
        const Complex step = shift_in(0);
        const Vec sign = load(plan.signs + first);
        float* to = memory.spectra + first * memory.spectrum_floats;
        Complex shift{};
        for (int sample = 0; sample < plan.samples; sample += kLanes / 2) {
            if (sample % kShiftRun == 0) shift = shift_in(1 + sample / kShiftRun);
            Vec tile[kLanes];
            UNROLL for (int i = 0; i < kLanes / 2; ++i) {
                const int k = sample + i;
                const Complex a = both[places[k ? length - k : 0]], b = conjugate(both[places[k]]);
                const Complex own = part ? times_i(b - a) : a + b;
                const Complex value = own * shift * plan.profile[k];
                tile[2 * i] = value.re, tile[2 * i + 1] = value.im * sign;
                shift = shift * step;
            }
            turn(tile);
            UNROLL for (int i = 0; i < kLanes; ++i)
                store(to + i * memory.spectrum_floats + 2 * sample, tile[i]);
        }
    }
}

}  // namespace ISA
