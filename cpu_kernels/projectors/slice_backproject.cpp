// The backprojector of parallel and fan beam FBP: linear interpolation, and the fan's distance
// weight.
#include "patches.h"

namespace ISA {
namespace {

constexpr int kViewsPerPass = 16;
enum Beam { kParallel, kFlat, kCurved };

// Rows are [view][slice][column], with a margin of zeros; `rows` is column -1 of the first.
template <int Slices, int Size, Beam beam>
void collect(const Tile<Slices>& tile, const Views& scan, int first, int last, const float* rows,
             size_t stride, int columns, int before) {
    const float centre = scan.axis_column + 1, per_radian = scan.columns_per_radian;
    tile.for_patches([&](Vec x, Vec y, Vec* sums) __attribute__((always_inline)) {
        const float* row = rows + first * Slices * stride;
        for (int v = first; v < last; ++v, row += Slices * stride) {
            const View& view = scan.views[v];
            const Vec across = fma(x, view.across_x, fma(y, view.across_y, view.across_0));
            Vec column = across + centre, weight = splat(1);
            if constexpr (beam != kParallel) {
                const Vec depth = fma(x, view.depth_x, fma(y, view.depth_y, view.depth_0));
                if constexpr (beam == kFlat) {
                    const Vec inverse = 1.0f / depth;
                    column = fma(across, inverse, splat(centre)), weight = inverse * inverse;
                } else {
                    const Vec aside = across * (1 / per_radian);
                    column = fma(angle_of(aside, depth), per_radian, centre);
                    weight = 1.0f / fma(aside, aside, depth * depth);
                }
            }
            column = clamp(column, 0, columns + 1);
            const Ints whole = truncate(column);
            const int start = Size ? whole[0] - before : 0;
            const Ints left = whole - start, right = left + 1;
            const Vec to_right = (column - to_float(whole)) * weight, to_left = weight - to_right;
            UNROLL for (int s = 0; s < Slices; ++s) {
                const Window<Size> window(row + s * stride + start);
                sums[s] = fma(to_left, window[left], fma(to_right, window[right], sums[s]));
            }
        }
    });
}

// How many columns a patch of this tile reaches to either side of its lane 0, in these views.
template <int Slices>
int reach(const Tile<Slices>& tile, const Views& scan, int first, int last) {
    float steepest = 0;
    for (int v = first; v < last; ++v) {
        const View& view = scan.views[v];
        float nearest = 1e30f, widest = 0;
        for (int corner = 0; corner < 4; ++corner) {
            const float x = tile.x0 + (corner & 1) * (tile.nx + kPatchX);
            const float y = tile.y0 + (corner >> 1) * (tile.ny + kPatchY);
            const float depth = x * view.depth_x + y * view.depth_y + view.depth_0;
            const float across = x * view.across_x + y * view.across_y + view.across_0;
            nearest = least(nearest, depth), widest = most(widest, __builtin_fabsf(across / depth));
        }
        if (nearest <= 0) return 1 << 20;
        const float rate = __builtin_fabsf(view.across_x) + __builtin_fabsf(view.across_y) +
                           widest * (__builtin_fabsf(view.depth_x) + __builtin_fabsf(view.depth_y));
        steepest = most(steepest, rate / nearest);
    }
    return cells(kPatchRadius * steepest + 0.01f);
}

template <int Slices>
void fill_tile(const Tile<Slices>& tile, const Views& scan, const Sizes& size, const float* rows,
               size_t stride) {
    for (int first = 0; first < size.views; first += kViewsPerPass) {
        const int last = least(first + kViewsPerPass, size.views);
        const int before = reach(tile, scan, first, last);
        with_window(2 * before + 2, [&](auto window) {
            constexpr int Size = window.value;
            const auto loop = !scan.divergent                ? collect<Slices, Size, kParallel>
                              : scan.columns_per_radian == 0 ? collect<Slices, Size, kFlat>
                                                             : collect<Slices, Size, kCurved>;
            loop(tile, scan, first, last, rows, stride, size.columns, before);
        });
    }
}

}  // namespace

void slice_backproject(const Views& scan, const Sizes& size, const float* filtered, float* volume) {
    const int group = least(size.slices, 8);
    const size_t stride = odd_stride(size.columns + kMargin);
    const Scratch padded(stride * group * size.views + kMargin);
    const Scratch tiles(size_t(size.threads) * kTile * kTile * group);
    clear(padded.data, kMargin);
    float* rows = padded.data + kMargin;

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
#pragma omp parallel num_threads(size.threads)
        {
#pragma omp for
            for (int view = 0; view < size.views; ++view)
                for (int s = 0; s < Slices; ++s) {
                    float* to = rows + (size_t(view) * Slices + s) * stride;
                    const size_t row = size_t(view) * size.rows + first_slice + s;
                    memcpy(to, filtered + row * size.columns, size.columns * sizeof(float));
                    clear(to + size.columns, stride - size.columns);
                }
            float* memory = tiles.data + size_t(thread_number()) * kTile * kTile * Slices;
#pragma omp for schedule(dynamic)
            for (int number = 0; number < Tile<Slices>::count(size); ++number) {
                const Tile<Slices> tile(size, number, memory);
                fill_tile(tile, scan, size, rows - 1, stride);
                tile.add_to(volume + size_t(first_slice) * size.ny * size.nx, size);
            }
        }
    });
}

}  // namespace ISA
