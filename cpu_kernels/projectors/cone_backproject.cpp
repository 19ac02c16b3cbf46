// The backprojector of FDK. A pillar of voxels falls on one place between two detector columns, so
// slices fill the lanes: blend the two columns, then interpolate along the rows.
#include "support.h"

namespace ISA {
namespace {

constexpr int kSide = 16;  // of a tile of pillars
constexpr int kViewsPerPass = 16;
constexpr int kDepth = 4;  // vectors of one pillar held in registers
constexpr int kMostThinSlices = kLanes == 16 ? 2 : 1;

// The views of one pass, a view to a lane. Past the last view, it repeats.
struct Pass {
    int first, count;
    float across_x[kViewsPerPass], across_y[kViewsPerPass], across_0[kViewsPerPass];
    float depth_x[kViewsPerPass], depth_y[kViewsPerPass], depth_0[kViewsPerPass];
    float lift_x[kViewsPerPass], lift_y[kViewsPerPass], lift_0[kViewsPerPass];

    Pass(const Views& scan, int first, int count) : first(first), count(count) {
        for (int v = 0; v < kViewsPerPass; ++v) {
            const View& view = scan.views[first + least(v, count - 1)];
            across_x[v] = view.across_x, across_y[v] = view.across_y, across_0[v] = view.across_0;
            depth_x[v] = view.depth_x, depth_y[v] = view.depth_y, depth_0[v] = view.depth_0;
            lift_x[v] = view.lift_x, lift_y[v] = view.lift_y, lift_0[v] = view.lift_0;
        }
    }
};

// The inverse of a point's distance from the source, and its place counted from column -1.
INLINE void locate(const Views& scan, int columns, Vec across, Vec depth, Vec& nearness,
                   Vec& place) {
    if (scan.columns_per_radian == 0) {
        nearness = 1.0f / depth;
        place = fma(across, nearness, splat(scan.axis_column + 1));
    } else {
        const Vec aside = across * (1 / scan.columns_per_radian);
        nearness = 1.0f / sqrt(fma(aside, aside, depth * depth));
        place = fma(angle_of(aside, depth), scan.columns_per_radian, scan.axis_column + 1);
    }
    place = clamp(place, 0, columns + 1);
}

// Where a pillar falls in each view of a pass.
struct Shadows {
    float to_left[kViewsPerPass], to_right[kViewsPerPass], inverse[kViewsPerPass];
    float level_row[kViewsPerPass];  // of the height 0, counted from row -1
    int column[kViewsPerPass];

    INLINE Shadows(const Views& scan, const Pass& pass, int columns, float x, float y) {
        for (int v = 0; v < kViewsPerPass; v += kLanes) {
            const Vec depth = fma(load(pass.depth_x + v), x,
                                  fma(load(pass.depth_y + v), y, load(pass.depth_0 + v)));
            const Vec across = fma(load(pass.across_x + v), x,
                                   fma(load(pass.across_y + v), y, load(pass.across_0 + v)));
            Vec nearness, place;
            locate(scan, columns, across, depth, nearness, place);
            const Ints whole = truncate(place);
            const Vec weight = nearness * nearness, right = (place - to_float(whole)) * weight;
            store(to_left + v, weight - right), store(to_right + v, right),
                store(inverse + v, nearness);
            const Vec lift =
                fma(load(pass.lift_x + v), x, fma(load(pass.lift_y + v), y, load(pass.lift_0 + v)));
            store(level_row + v, fma(lift, nearness, splat(scan.centre_row + 1)));
            memcpy(column + v, &whole, sizeof whole);
        }
    }
};

// Zero rows between two columns: a window that starts outside a column ends within them.
constexpr int kGap = 4 * kWindow;

// Projections as [view][column][row]. Columns -1, `columns` and `columns + 1` are zero. Rows -1
// and `rows` repeat their neighbours, so that the outermost slices do not fade.
struct Columns {
    size_t stride, per_view;
    Scratch memory;
    explicit Columns(const Sizes& size)
        : stride(round_up(size.rows + 2 + kGap, kLanes)),
          per_view(stride * (size.columns + 4) + kGap),
          memory(per_view * size.views) {}
    // Row -1 of column -1.
    float* at(int view) const { return memory.data + view * per_view + kGap; }

    void fill(int view, const float* filtered, const Sizes& size) const {
        float* first = at(view) + stride + 1;
        clear(at(view) - kGap, per_view);
        transpose(filtered + size_t(view) * size.rows * size.columns, size.columns, first, stride,
                  size.rows, size.columns);
        for (float* column = first; column < first + size.columns * stride; column += stride)
            column[-1] = column[0], column[size.rows] = column[size.rows - 1];
    }
};

template <int Size, int Depth>
INLINE void collect(const Views& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                    const Shadows& shadows, int slice, float* pillar) {
    // The row of each vector's first slice, found ahead so that no load waits for it.
    int starts[Depth][kViewsPerPass];
    float pasts[Depth][kViewsPerPass];
    UNROLL for (int d = 0; d < Depth; ++d) {
        const float height = scan.first_height + (slice + d * kLanes) * scan.slice_height;
        UNROLL for (int v = 0; v < kViewsPerPass; v += kLanes) {
            const Vec row = fma(load(shadows.inverse + v), height, load(shadows.level_row + v));
            const Vec whole = Size ? floor(row) : Vec{};
            const Ints start = truncate(clamp(whole, -kGap, size.rows + 2));
            memcpy(starts[d] + v, &start, sizeof start);
            store(pasts[d] + v, row - whole);
        }
    }
    Vec sums[Depth];
    UNROLL for (int d = 0; d < Depth; ++d)
        sums[d] = load(pillar + slice + d * kLanes);
    const Vec heights = lane_numbers() * scan.slice_height;
    for (int v = 0; v < pass.count; ++v) {
        const float* left = columns.at(pass.first + v) + shadows.column[v] * columns.stride;
        const float* right = left + columns.stride;
        const float to_left = shadows.to_left[v], to_right = shadows.to_right[v];
        const Vec rises = heights * shadows.inverse[v];
        UNROLL for (int d = 0; d < Depth; ++d) {
            const Vec row =
                Size ? rises + pasts[d][v] : clamp(rises + pasts[d][v], -1, size.rows + 2);
            const Vec whole = floor(row);
            const Ints at = truncate(Size ? row : whole);
            const int start = starts[d][v];
            const auto blended = [&](int tap) __attribute__((always_inline)) {
                if constexpr (Size == 0 || kWindow != kLanes) {
                    return fma(gather(left + start + tap, at), to_left,
                               gather(right + start + tap, at) * to_right);
                } else {
                    // One vector is cheaper to blend twice than two are to permute.
                    const int shift = Size == 1 && !kSharedWindow ? tap : 0;
                    return Window<Size>(left + start + shift, to_left, right + start + shift,
                                        to_right)[at + (tap - shift)];
                }
            };
            const Vec below = blended(0);
            sums[d] += fma(row - whole, blended(1) - below, below);
        }
    }
    UNROLL for (int d = 0; d < Depth; ++d)
        store(pillar + slice + d * kLanes, sums[d]);
}

void fill_pillar(const Views& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                 int x, int y, float* pillar) {
    const Shadows shadows(scan, pass, size.columns, x, y);
    float largest = 0;
    for (int v = 0; v < kViewsPerPass; ++v) largest = most(largest, shadows.inverse[v]);
    const int reach = cells((kLanes - 1) * scan.slice_height * largest);
    with_window(reach + (reach < kWindow && !kSharedWindow ? 1 : 2), [&](auto window) {
        int slice = 0;
        for (; slice + (kDepth - 1) * kLanes < size.slices; slice += kDepth * kLanes)
            collect<window.value, kDepth>(scan, size, columns, pass, shadows, slice, pillar);
        for (; slice < size.slices; slice += kLanes)
            collect<window.value, 1>(scan, size, columns, pass, shadows, slice, pillar);
    });
}

// Projections as [view][row][column], from row -1 and column -1. They have the border of `Columns`,
// and room for a window at the last column.
struct Rows {
    size_t stride, per_view;
    Scratch memory;
    explicit Rows(const Sizes& size)
        : stride(round_up(size.columns + 2 + 2 * kWindow, kLanes)),
          per_view(stride * (size.rows + 2)),
          memory(per_view * size.views) {}
    float* at(int view, int row) const { return memory.data + view * per_view + row * stride; }

    void fill(int view, const float* filtered, const Sizes& size) const {
        clear(at(view, 0), per_view);
        for (int row = 0; row < size.rows + 2; ++row) {
            const size_t from = size_t(view) * size.rows + most(0, least(row, size.rows) - 1);
            memcpy(at(view, row) + 1, filtered + from * size.columns, size.columns * sizeof(float));
        }
    }
};

// The bilinear values of one view at neighbouring points, which lie right of the column `left`.
// Each row that they reach is interpolated for all of them, and counts by its nearness.
template <int Size>
INLINE Vec sample(const Rows& rows, int view, Vec place, int left, Vec row, int top, int bottom) {
    const Ints whole = truncate(place), at = whole - left;
    const Vec past = place - to_float(whole);
    Vec sum = {};
    for (int r = top; r <= bottom; ++r) {
        const Window<Size> window(rows.at(view, r) + left);
        const Vec off = row - float(r), share = max(1.0f - max(off, -off), Vec{}), one = window[at];
        sum = fma(fma(past, window[at + 1] - one, one), share, sum);
    }
    return sum;
}

// What some views add to kLanes voxels of one line of a slice, which start at (x0, y).
INLINE Vec collect_line(const Views& scan, const Sizes& size, const Rows& rows, int first, int last,
                        int x0, float y, float height) {
    const Vec x = min(lane_numbers() + float(x0), splat(size.nx - 1));
    Vec sum = {};
    for (int v = first; v < last; ++v) {
        const View& view = scan.views[v];
        const Vec depth = fma(x, view.depth_x, y * view.depth_y + view.depth_0);
        const Vec across = fma(x, view.across_x, y * view.across_y + view.across_0);
        const Vec lift = fma(x, view.lift_x, y * view.lift_y + view.lift_0 + height);
        Vec nearness, place;
        locate(scan, size.columns, across, depth, nearness, place);
        const Vec row = clamp(fma(nearness, lift, splat(scan.centre_row + 1)), -1, size.rows + 2);
        // The line's ends bound its shadow, but for the rows of a curved detector.
        const float from = least(place[0], place[kLanes - 1]),
                    to = most(place[0], place[kLanes - 1]);
        float low = least(row[0], row[kLanes - 1]), high = most(row[0], row[kLanes - 1]);
        if (scan.columns_per_radian != 0)
            for (int lane = 1; lane < kLanes - 1; ++lane)
                low = least(low, row[lane]), high = most(high, row[lane]);
        place = clamp(place, from, to);
        const int left = int(from), top = most(0, int(low));
        // Three rows even where two would do, so that the loop's length can be predicted.
        const int bottom = least(most(int(high) + 1, top + 2), size.rows + 1);
        const Vec value = int(to) + 2 - left <= 2 * kWindow
                              ? sample<2>(rows, v, place, left, row, top, bottom)
                              : sample<0>(rows, v, place, left, row, top, bottom);
        sum = fma(value, nearness * nearness, sum);
    }
    return sum;
}

// A trial slice would leave most lanes of a pillar empty, so here neighbouring voxels fill them.
void backproject_thin(const Views& scan, const Sizes& size, const float* filtered, float* volume) {
    const Rows rows(size);
    const int bands = blocks(size.ny, kSide);
#pragma omp parallel num_threads(size.threads)
    {
#pragma omp for
        for (int view = 0; view < size.views; ++view) rows.fill(view, filtered, size);
#pragma omp for schedule(dynamic)
        for (int number = 0; number < size.slices * bands; ++number) {
            const int slice = number / bands, y0 = number % bands * kSide;
            const float height = scan.first_height + slice * scan.slice_height;
            for (int first = 0; first < size.views; first += kViewsPerPass) {
                const int last = least(first + kViewsPerPass, size.views);
                for (int x0 = 0; x0 < size.nx; x0 += kLanes)
                    for (int y = y0; y < least(y0 + kSide, size.ny); ++y) {
                        const Vec sum = collect_line(scan, size, rows, first, last, x0, y, height);
                        float* line = volume + (size_t(slice) * size.ny + y) * size.nx + x0;
                        for (int x = 0; x < least(kLanes, size.nx - x0); ++x) line[x] += sum[x];
                    }
            }
        }
    }
}

}  // namespace

void cone_backproject(const Views& scan, const Sizes& size, const float* filtered, float* volume) {
    if (size.slices <= kMostThinSlices) return backproject_thin(scan, size, filtered, volume);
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
            for (int first = 0; first < size.views; first += kViewsPerPass) {
                const Pass pass(scan, first, least(kViewsPerPass, size.views - first));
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
