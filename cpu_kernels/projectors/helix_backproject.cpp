// The backprojector of weighted FBP, on the table of projection/directions.py. As in FDK,
// slices fill the lanes. Each direction gives a voxel the weighted mean of its views.
#include "support.h"

namespace ISA {
namespace {

constexpr int kSide = 16;  // of a tile of pillars
constexpr int kPerPass = 16;

// The directions of one pass, one to a lane. Past the last direction, it repeats.
struct Pass {
    int first, count;
    float cos[kPerPass], sin[kPerPass], height[kPerPass], views[kPerPass];

    Pass(const Directions& scan, int first)
        : first(first), count(least(kPerPass, scan.direction_count - first)) {
        for (int d = 0; d < kPerPass; ++d) {
            const Direction& one = scan.directions[first + least(d, count - 1)];
            cos[d] = one.cos, sin[d] = one.sin, height[d] = one.height, views[d] = one.views;
        }
    }
};

// Where a pillar falls in the even and in the odd views of each direction of a pass.
struct Shadows {
    float to_right[2][kPerPass], source[2][kPerPass], gain[2][kPerPass];
    int column[2][kPerPass];
    // A view may see the heights from `below` to `above`, counted from its number.
    float below[kPerPass], above[kPerPass];

    INLINE Shadows(const Directions& scan, const Sizes& size, const Pass& pass, float x, float y) {
        const float low = -0.5f - scan.centre_row, high = low + size.rows;
        for (int d = 0; d < kPerPass; d += kLanes) {
            const Vec cos = load(pass.cos + d), sin = load(pass.sin + d);
            const Vec across = fma(cos, x, sin * y), along = fma(cos, y, sin * -x);
            const Vec chord = sqrt(1.0f - across * across), fan = angle_of(across, chord);
            Vec lowest = splat(1e30f), highest = splat(-1e30f);
            UNROLL for (int odd = 0; odd < 2; ++odd) {
                const float side = odd ? scan.odd_side : 1.0f;
                const Vec place =
                    clamp(fma(across, side * scan.columns_per_radius, scan.axis_column + 1), 0,
                          size.columns + 1);
                const Ints whole = truncate(place);
                const Vec distance = fma(along, side, chord);
                const Vec row_height = (scan.curved ? distance : distance * chord) * scan.row_height;
                const Vec height = fma(fan, side * scan.rise_per_radian, load(pass.height + d));
                memcpy(column[odd] + d, &whole, sizeof whole);
                store(to_right[odd] + d, place - to_float(whole));
                store(source[odd] + d, height), store(gain[odd] + d, 1.0f / row_height);
                lowest = min(lowest, fma(row_height, low, height));
                highest = max(highest, fma(row_height, high, height));
            }
            store(below + d, lowest), store(above + d, highest);
        }
    }
};

// Projections as [view][column][row]. Columns -1, `columns` and `columns + 1` are zero, and a
// window that starts in the last of them ends within the view.
struct Columns {
    size_t stride, per_view;
    Scratch memory;
    explicit Columns(const Sizes& size)
        : stride(round_up(size.rows, kLanes)),
          per_view(stride * (size.columns + 3) + 4 * kWindow),
          memory(per_view * size.views) {}
    // Row 0 of column -1.
    float* at(int view) const { return memory.data + view * per_view; }

    void fill(int view, const float* filtered, const Sizes& size) const {
        clear(at(view), per_view);
        transpose(filtered + size_t(view) * size.rows * size.columns, size.columns,
                  at(view) + stride, stride, size.rows, size.columns);
    }
};

// Linear interpolation between two columns and along their rows, which rise with the lanes.
template <int Size>
INLINE Vec interpolate(const float* left, size_t stride, float to_right, Vec row, int rows) {
    row = clamp(row, 0, rows - 1);
    const Vec whole = min(floor(row), splat(most(rows - 2, 0)));
    const Ints at = truncate(whole);
    Vec below, above;
    if constexpr (Size == 0 || kWindow != kLanes) {
        const auto blend = [&](const float* from) __attribute__((always_inline)) {
            return fma(gather(from, at), 1 - to_right, gather(from + stride, at) * to_right);
        };
        below = blend(left), above = blend(left + 1);
    } else {
        const Window<Size> both(left + at[0], 1 - to_right, left + stride + at[0], to_right);
        below = both[at - at[0]], above = both[at - (at[0] - 1)];
    }
    return fma(row - whole, above - below, below);
}

template <int Size>
INLINE Vec collect(const Directions& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                   const Shadows& shadows, int slice) {
    // Lanes past the last slice repeat it, so that they call for no further views.
    const Vec slices = min(lane_numbers() + float(slice), splat(size.slices - 1));
    const Vec z = fma(slices, scan.slice_height, scan.first_height);
    const Vec held = clamp(z, scan.lowest, scan.highest);
    int first[kPerPass], last[kPerPass];
    for (int d = 0; d < kPerPass; d += kLanes) {
        const Vec height = load(pass.height + d), views = load(pass.views + d);
        const Vec from = min(z[0] - load(shadows.above + d), held[0] - height - 1.0f);
        const Vec to = max(z[kLanes - 1] - load(shadows.below + d), held[kLanes - 1] - height + 1.0f);
        const Ints start = truncate(min(max(from + 1.0f, Vec{}), views));
        const Ints stop = truncate(min(max(to + 1.0f, Vec{}), views));
        memcpy(first + d, &start, sizeof start), memcpy(last + d, &stop, sizeof stop);
    }
    const float fade = 1 / scan.fading_rows;
    Vec total = {};
    for (int d = 0; d < pass.count; ++d) {
        Vec sum = {}, weights = splat(1e-30f);
        for (int k = first[d]; k < last[d]; ++k) {
            const int odd = k & 1;
            const Vec row =
                fma(z - (shadows.source[odd][d] + k), shadows.gain[odd][d], scan.centre_row);
            const Vec inside =
                clamp(min(fma(row, fade, 0.5f * fade), fma(row, -fade, (size.rows - 0.5f) * fade)),
                      0, 1);
            const Vec apart = held - (pass.height[d] + k);
            const Vec near = max(1.0f - max(apart, -apart), Vec{});
            const Vec weight = fma(inside * inside, fma(inside, -2, 3), near * scan.least_weight);
            const float* left = columns.at(k * scan.direction_count + pass.first + d) +
                                shadows.column[odd][d] * columns.stride;
            sum = fma(weight,
                      interpolate<Size>(left, columns.stride, shadows.to_right[odd][d], row,
                                        size.rows),
                      sum);
            weights += weight;
        }
        total += sum / weights;
    }
    return total;
}

void fill_pillar(const Directions& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                 int x, int y, float* pillar) {
    const Shadows shadows(scan, size, pass, scan.first_x + x * scan.voxel,
                          scan.first_y - y * scan.voxel);
    float largest = 0;
    for (int d = 0; d < kPerPass; ++d)
        largest = most(largest, most(shadows.gain[0][d], shadows.gain[1][d]));
    const int span = cells((kLanes - 1) * scan.slice_height * largest) + 2;
    with_window(least(span, size.rows), [&](auto window) {
        for (int slice = 0; slice < size.slices; slice += kLanes)
            store(pillar + slice,
                  load(pillar + slice) +
                      collect<window.value>(scan, size, columns, pass, shadows, slice));
    });
}

}  // namespace

void helix_backproject(const Directions& scan, const Sizes& size, const float* filtered, float* volume) {
    const Columns columns(size);
    const size_t height = odd_stride(size.slices), per_tile = kSide * kSide * height;
    const Scratch tiles(per_tile * size.threads);
    const int across = blocks(size.nx, kSide);

#pragma omp parallel num_threads(size.threads)
    {
#pragma omp for
        for (int view = 0; view < size.views; ++view) columns.fill(view, filtered, size);
        float* tile = tiles.data + per_tile * thread_number();
#pragma omp for schedule(dynamic)
        for (int number = 0; number < across * blocks(size.ny, kSide); ++number) {
            const int x0 = number % across * kSide, nx = least(kSide, size.nx - x0);
            const int y0 = number / across * kSide, ny = least(kSide, size.ny - y0);
            clear(tile, per_tile);
            for (int first = 0; first < scan.direction_count; first += kPerPass) {
                const Pass pass(scan, first);
                for (int y = 0; y < ny; ++y)
                    for (int x = 0; x < nx; ++x)
                        fill_pillar(scan, size, columns, pass, x0 + x, y0 + y,
                                    tile + (y * kSide + x) * height);
            }
            for (int y = 0; y < ny; ++y)
                transpose<true>(tile + y * kSide * height, height,
                                volume + size_t(y0 + y) * size.nx + x0, size_t(size.ny) * size.nx,
                                nx, size.slices);
        }
    }
}

}  // namespace ISA
