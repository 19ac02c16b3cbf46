// The backprojector of FDK. A pillar of voxels falls on one place between two detector columns, so
// slices fill the lanes: blend the two columns, then interpolate along the rows.
#include "support.h"

namespace ISA {
namespace {

constexpr int kSide = 16;  // of a tile of pillars
constexpr int kViewsPerPass = 16;
constexpr int kDepth = 4;  // vectors of one pillar held in registers

// Where a row of kSide pillars falls in each view of a pass.
struct Shadows {
    float left[kViewsPerPass][kSide], right[kViewsPerPass][kSide], inverse[kViewsPerPass][kSide];
    int column[kViewsPerPass][kSide];
};

// Projections as [view][column][row]. Columns -1, `columns` and `columns + 1` are zero. Rows -1
// and `rows` repeat their neighbours, so that the outermost slices do not fade.
struct Columns {
    size_t stride, per_view;
    Scratch memory;
    explicit Columns(const Sizes& size)
        : stride(round_up(size.rows + 5, 16)), per_view(stride * (size.columns + 3)),
          memory(per_view * size.views + kMargin) {
        clear(memory.data + per_view * size.views, kMargin);
    }
    // Row -2 of column -1.
    float* at(int view) const { return memory.data + view * per_view; }

    void fill(int view, const float* filtered, const Sizes& size) const {
        float* first = at(view) + stride + 2;
        clear(at(view), per_view);
        transpose(filtered + size_t(view) * size.rows * size.columns, size.columns, first, stride,
                  size.rows, size.columns);
        for (float* column = first; column < first + size.columns * stride; column += stride)
            column[-1] = column[0], column[size.rows] = column[size.rows - 1];
    }
};

void cast(const Views& scan, const Sizes& size, int first, int count, int x0, int y,
          Shadows& shadows) {
    for (int v = 0; v < count; ++v)
        for (int i = 0; i < kSide; i += kLanes) {
            const View& view = scan.views[first + v];
            const Vec x = min(lane_numbers() + float(x0 + i), splat(size.nx - 1));
            const Vec inverse = 1.0f / fma(x, view.depth_x, y * view.depth_y + view.depth_0);
            const Vec across = fma(x, view.across_x, y * view.across_y + view.across_0);
            const Vec column =
                clamp(fma(across, inverse, splat(scan.axis_column + 1)), 0, size.columns + 1);
            const Ints whole = truncate(column);
            const Vec weight = inverse * inverse, right = (column - to_float(whole)) * weight;
            store(shadows.left[v] + i, weight - right);
            store(shadows.right[v] + i, right);
            store(shadows.inverse[v] + i, inverse);
            memcpy(shadows.column[v] + i, &whole, sizeof whole);
        }
}

template <int Size, int Depth>
void collect(const Views& scan, const Sizes& size, const Columns& columns, int first, int count,
             const Shadows& shadows, int i, int slice, float* pillar) {
    Vec sums[Depth], heights[Depth];
    UNROLL for (int d = 0; d < Depth; ++d) {
        sums[d] = load(pillar + slice + d * kLanes);
        heights[d] =
            fma(lane_numbers() + float(slice + d * kLanes), scan.slice_height, scan.first_height);
    }
    const float centre = scan.centre_row + 2, top = size.rows + 3;
    for (int v = 0; v < count; ++v) {
        const float* left = columns.at(first + v) + shadows.column[v][i] * columns.stride;
        const float* right = left + columns.stride;
        const float to_left = shadows.left[v][i], to_right = shadows.right[v][i];
        UNROLL for (int d = 0; d < Depth; ++d) {
            const Vec row = clamp(fma(heights[d], shadows.inverse[v][i], centre), 0, top);
            const Ints whole = truncate(row);
            Vec below, above;
            if constexpr (Size == 0 || kWindow != kLanes) {
                below = fma(gather(left, whole), to_left, gather(right, whole) * to_right);
                above = fma(gather(left + 1, whole), to_left, gather(right + 1, whole) * to_right);
            } else {
                Window<Size> window(left + whole[0]);
                window.blend(to_left, right + whole[0], to_right);
                below = window[whole - whole[0]], above = window[whole - whole[0] + 1];
            }
            sums[d] += fma(row - to_float(whole), above - below, below);
        }
    }
    UNROLL for (int d = 0; d < Depth; ++d) store(pillar + slice + d * kLanes, sums[d]);
}

void fill_pillar(const Views& scan, const Sizes& size, const Columns& columns, int first, int count,
                 const Shadows& shadows, int i, float* pillar) {
    float largest = 0;
    for (int v = 0; v < count; ++v) largest = most(largest, shadows.inverse[v][i]);
    with_window(cells((kLanes - 1) * scan.slice_height * largest + 0.01f) + 2, [&](auto window) {
        int slice = 0;
        for (; slice + (kDepth - 1) * kLanes < size.slices; slice += kDepth * kLanes)
            collect<window.value, kDepth>(scan, size, columns, first, count, shadows, i, slice, pillar);
        for (; slice < size.slices; slice += kLanes)
            collect<window.value, 1>(scan, size, columns, first, count, shadows, i, slice, pillar);
    });
}

}  // namespace

void cone_backproject(const Views& scan, const Sizes& size, const float* filtered, float* volume) {
    const Columns columns(size);
    const size_t height = odd_stride(size.slices), per_tile = kSide * kSide * height;
    const Scratch tiles(per_tile * size.threads);
    const int across = blocks(size.nx, kSide);

#pragma omp parallel num_threads(size.threads)
    {
#pragma omp for
        for (int view = 0; view < size.views; ++view) columns.fill(view, filtered, size);
        float* tile = tiles.data + per_tile * thread_number();
        Shadows shadows;
#pragma omp for schedule(dynamic)
        for (int number = 0; number < across * blocks(size.ny, kSide); ++number) {
            const int x0 = number % across * kSide, nx = least(kSide, size.nx - x0);
            const int y0 = number / across * kSide, ny = least(kSide, size.ny - y0);
            clear(tile, per_tile);
            for (int first = 0; first < size.views; first += kViewsPerPass) {
                const int count = least(kViewsPerPass, size.views - first);
                for (int y = 0; y < ny; ++y) {
                    cast(scan, size, first, count, x0, y0 + y, shadows);
                    for (int i = 0; i < nx; ++i)
                        fill_pillar(scan, size, columns, first, count, shadows, i,
                                    tile + (y * kSide + i) * height);
                }
            }
            for (int y = 0; y < ny; ++y)
                transpose<true>(tile + y * kSide * height, height,
                                volume + size_t(y0 + y) * size.nx + x0, size_t(size.ny) * size.nx,
                                nx, size.slices);
        }
    }
}

}  // namespace ISA
