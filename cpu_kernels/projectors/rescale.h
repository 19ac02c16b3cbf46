// Rescales an image along both axes and adds it to a tile. A cell's weight is its overlap, so the
// transpose of one rescaling is another, and one routine serves forward and adjoint.
#pragma once

#include "support.h"

namespace ISA {

// A tile is this wide, and at most this high.
constexpr int kTile = 64;

// Cell i of the tile covers `scale` cells of the image from origin + i * scale.
struct Stretch {
    double origin;
    float scale;
    int count;  // of the image's cells

    INLINE int cell_at(int i) const {
        return int(least(double(count), most(0.0, origin + i * double(scale))));
    }
    // The tile's cells, of `size`, that can meet the image.
    INLINE int first() const { return floor_within(-origin / scale, 0, kTile); }
    INLINE int last(int size) const { return ceil_within((count - origin) / scale, 0, size); }
    INLINE int taps() const { return least(ceil_within(scale, 1, 1 << 24), count) + 1; }
};

// The image's cells under one vector of the tile's cells. They are counted from `start`, so that
// the weights are as precise far from the origin as near it.
struct Overlaps {
    int start;
    Ints at;
    Vec to_first, beyond;

    INLINE Overlaps(const Stretch& stretch, int i) : start(stretch.cell_at(i)) {
        const float offset = stretch.origin + i * double(stretch.scale) - start;
        const float end = stretch.count - start;
        const Vec low = clamp(fma(lane_numbers(), stretch.scale, offset), 0, end);
        const Vec high = clamp(fma(lane_numbers() + 1, stretch.scale, offset), 0, end);
        at = truncate(low);
        const Vec whole = to_float(at);
        to_first = min(high, whole + 1) - low, beyond = high - whole;
    }
    INLINE Vec weight(int tap) const { return tap ? clamp(beyond - float(tap), 0, 1) : to_first; }
};

// The same for all rows of a tile, to be read one at a time.
struct RowOverlaps {
    int first[kTile];
    float to_first[kTile], to_second[kTile], beyond[kTile];

    INLINE RowOverlaps(const Stretch& stretch, int top, int bottom) {
        for (int j = top / kLanes * kLanes; j < bottom; j += kLanes) {
            const Overlaps some(stretch, j);
            const Ints row = clamp(some.at + some.start, 0, stretch.count - 1);
            memcpy(first + j, &row, sizeof row);
            store(to_first + j, some.to_first), store(to_second + j, some.weight(1));
            store(beyond + j, some.beyond);
        }
    }
    INLINE float weight(int j, int tap) const {
        if (tap < 2) return tap ? to_second[j] : to_first[j];
        return least(1.0f, most(0.0f, beyond[j] - tap));
    }
};

// Calls work(Constant<taps>), with 0 for more than are unrolled.
template <class Work>
INLINE void with_taps(int taps, Work work) {
    if (taps <= 2)
        work(Constant<2>{});
    else if (taps == 3)
        work(Constant<3>{});
    else if (taps == 4)
        work(Constant<4>{});
    else
        work(Constant<0>{});
}

// Rescales `rows` rows along their length, into the tile's columns from `left` to `right`.
template <bool Add, int Size, int Taps>
INLINE void rescale_rows(const float* from, size_t stride, const Stretch& across, float gain,
                         int left, int right, int rows, float* to) {
    const int taps = Taps ? Taps : across.taps();
    for (int i = left; i < right; i += kLanes) {
        const Overlaps under(across, i);
        Vec weights[Taps ? Taps : 1];
        UNROLL for (int t = 0; t < Taps; ++t)
            weights[t] = under.weight(t) * gain;
        const float* line = from + under.start;
        for (float* out = to + i; out < to + rows * kTile; out += kTile, line += stride) {
            Vec sum = Add ? load(out) : Vec{};
            if constexpr (Taps == 0) {
                for (int t = 0; t < taps; ++t) {
                    const Ints at = clamp(under.at + t, 0, across.count - under.start);
                    sum = fma(gather(line, at), under.weight(t) * gain, sum);
                }
            } else if constexpr (kSharedWindow) {
                const Window<Size> window(line);
                UNROLL for (int t = 0; t < Taps; ++t)
                    sum = fma(window[under.at + t], weights[t], sum);
            } else {
                UNROLL for (int t = 0; t < Taps; ++t)
                    sum = fma(Window<Size>(line + t)[under.at], weights[t], sum);
            }
            store(out, sum);
        }
    }
}

template <bool Add>
void rescale_rows(const float* from, size_t stride, const Stretch& across, float gain, int left,
                  int right, int rows, float* to) {
    const int taps = across.taps(), reach = cells((kLanes - 1) * across.scale);
    with_window(reach + (kSharedWindow ? taps : 1), [&](auto window) {
        with_taps(window.value ? taps : kTile, [&](auto unrolled) {
            rescale_rows<Add, unrolled.value ? window.value : 0, unrolled.value>(
                from, stride, across, gain, left, right, rows, to);
        });
    });
}

// Floats of `buffer` that `add_rescaled` needs for images up to this wide.
inline size_t rescale_buffer(int width) {
    return size_t(kTile + 4) * odd_stride(most(width, kTile) + 2 * kLanes) + kMargin;
}

// Adds `gain` times the overlaps to the first `width` by `height` cells of `tile`. The image's rows
// are followed by kMargin finite values, and `buffer` holds finite values.
inline void add_rescaled(const float* image, size_t stride, const Stretch& across,
                         const Stretch& down, float gain, float* tile, int width, int height,
                         float* buffer) {
    const int left = across.first() / kLanes * kLanes, right = across.last(width);
    const int top = down.first(), bottom = down.last(height);
    if (left >= right || top >= bottom) return;
    const RowOverlaps rows(down, top, bottom);
    const int last_row = down.count - 1;

    // The permuting pass is the dearer one, so it runs on whichever side has fewer rows.
    if (down.scale <= 1) {
        const int first = rows.first[top], last = least(rows.first[bottom - 1] + 1, last_row);
        rescale_rows<false>(image + first * stride, stride, across, gain, 0, kTile,
                            last - first + 1, buffer);
        for (int j = top; j < bottom; ++j) {
            const float* line = buffer + (rows.first[j] - first) * kTile;
            const float one = rows.to_first[j], other = rows.to_second[j];
            float* out = tile + j * kTile;
            UNROLL for (int i = 0; i < kTile; i += kLanes)
                store(out + i,
                      fma(load(line + i), one, fma(load(line + kTile + i), other, load(out + i))));
        }
        return;
    }
    const int first = across.cell_at(left) / kLanes * kLanes;
    const int length = least(across.cell_at(right) + 2, across.count) - first;
    const int pitch = odd_stride(length);
    with_taps(down.taps(), [&](auto unrolled) {
        constexpr int kTaps = unrolled.value;
        for (int j = top; j < bottom; ++j) {
            float* out = buffer + (j - top) * pitch;
            const auto line = [&](int t) {
                return image + least(rows.first[j] + t, last_row) * stride + first;
            };
            if constexpr (kTaps == 0) {
                clear(out, pitch);
                for (int t = 0; t < down.taps(); ++t)
                    for (int i = 0; i < length; i += kLanes)
                        store(out + i, fma(load(line(t) + i), rows.weight(j, t), load(out + i)));
            } else {
                const float* lines[kTaps];
                Vec weights[kTaps];
                UNROLL for (int t = 0; t < kTaps; ++t)
                    lines[t] = line(t), weights[t] = splat(rows.weight(j, t));
                for (int i = 0; i < length; i += kLanes) {
                    Vec sum = load(lines[0] + i) * weights[0];
                    UNROLL for (int t = 1; t < kTaps; ++t)
                        sum = fma(load(lines[t] + i), weights[t], sum);
                    store(out + i, sum);
                }
            }
        }
    });
    rescale_rows<true>(buffer, pitch, {across.origin - first, across.scale, across.count - first},
                       gain, left, right, bottom - top, tile + top * kTile);
}

}  // namespace ISA
