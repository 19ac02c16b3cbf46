// The backprojector of FDK. A pillar of voxels falls on one place between two detector columns, so
// slices fill the lanes: blend the two columns, then interpolate along the rows.
#include "support.h"

namespace ISA {
namespace {

constexpr int kSide = 16, kBundle = 4;  // of a tile of pillars, and of its bundles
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
    // The blend of two columns is weight * (nearer + ratio * farther), which saves a product.
    float weight[kViewsPerPass], ratio[kViewsPerPass], inverse[kViewsPerPass];
    float level_row[kViewsPerPass];                     // of the height 0, counted from row -1
    int nearer[kViewsPerPass], farther[kViewsPerPass];  // floats into the view

    INLINE void find(const Views& scan, const Pass& pass, int columns, int stride, float x,
                     float y) {
        for (int v = 0; v < kViewsPerPass; v += kLanes) {
            const Vec depth = fma(load(pass.depth_x + v), x,
                                  fma(load(pass.depth_y + v), y, load(pass.depth_0 + v)));
            const Vec across = fma(load(pass.across_x + v), x,
                                   fma(load(pass.across_y + v), y, load(pass.across_0 + v)));
            Vec nearness, place;
            locate(scan, columns, across, depth, nearness, place);
            const Ints whole = truncate(place);
            const Vec past = place - to_float(whole), share = max(past, 1.0f - past);
            store(weight + v, nearness * nearness * share), store(inverse + v, nearness);
            store(ratio + v, (1.0f - share) / share);
            const Ints left = whole * stride, turned = (past > 0.5f) & stride;
            const Ints one = left + turned, other = left + stride - turned;
            memcpy(nearer + v, &one, sizeof one), memcpy(farther + v, &other, sizeof other);
            const Vec lift =
                fma(load(pass.lift_x + v), x, fma(load(pass.lift_y + v), y, load(pass.lift_0 + v)));
            store(level_row + v, fma(lift, nearness, splat(scan.centre_row + 1)));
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

// In place of a window's size: slices are about a row high, so lane l lies within a row of row l
// from some start, and each tap is a plain load. It pays where permutes are narrow.
constexpr int kInStep = -1;

template <int Size, bool Short, int Depth>
INLINE void collect(const Views& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                    const Shadows& shadows, int slice, float* pillar) {
    constexpr int kCells = (Size > 0 ? Size : 1) * kWindow;
    // The row of each vector's first slice, found ahead so that no load waits for it.
    int starts[Depth][kViewsPerPass];
    float pasts[Depth][kViewsPerPass];
    UNROLL for (int d = 0; d < Depth; ++d) {
        const float height = scan.first_height + (slice + d * kLanes) * scan.slice_height;
        UNROLL for (int v = 0; v < kViewsPerPass; v += kLanes) {
            const Vec inverse = load(shadows.inverse + v);
            const Vec row = fma(inverse, height, load(shadows.level_row + v));
            const Vec lag = min(fma(inverse, scan.slice_height, -1), Vec{}) * float(kLanes - 1);
            const Vec whole = Size == kInStep ? floor(row + lag) : Size ? floor(row) : Vec{};
            const Ints start = truncate(clamp(whole, -kGap, size.rows + 2));
            memcpy(starts[d] + v, &start, sizeof start);
            store(pasts[d] + v, row - whole + float(Size > 0 ? kCells : Size));
        }
    }
    Vec sums[Depth];
    UNROLL for (int d = 0; d < Depth; ++d)
        sums[d] = load(pillar + slice + d * kLanes);
    const Vec heights = lane_numbers() * scan.slice_height;
    const float* view = columns.at(pass.first);
    for (int v = 0; v < pass.count; ++v, view += columns.per_view) {
        const float *nearer = view + shadows.nearer[v], *farther = view + shadows.farther[v];
        const Vec weight = splat(shadows.weight[v]), ratio = splat(shadows.ratio[v]);
        const Vec rises = fma(heights, shadows.inverse[v], Size < 0 ? -lane_numbers() : Vec{});
        UNROLL for (int d = 0; d < Depth; ++d) {
            const Vec row = rises + pasts[d][v];
            const float *one = nearer + starts[d][v], *other = farther + starts[d][v];
            Vec value;
            if constexpr (Size == kInStep) {
                const auto tap = [&](int t) { return fma(load(other + t), ratio, load(one + t)); };
                const Vec below = tap(0), above = tap(2), middle = between(below, above);
                const Vec distance = (Vec)((Ints)row & 0x7fffffff);
                value = fma(distance, where_negative((Ints)row, below, above) - middle, middle);
            } else {
                Vec past;
                Ints at;
                if constexpr (Size == 0) {
                    const Vec held = clamp(row, -1, size.rows + 2), whole = floor(held);
                    at = truncate(whole), past = held - whole;
                } else {
                    const Biased<kCells> place = {row};
                    at = place.cell(), past = place.rest() - float(kCells);
                }
                const auto blended = [&](int tap) __attribute__((always_inline)) {
                    if constexpr (Size == 0 || kWindow != kLanes) {
                        const Ints cell = Size ? at & (kCells - 1) : at;
                        return fma(gather(other + tap, cell), ratio, gather(one + tap, cell));
                    } else {
                        // One vector is cheaper to blend twice than two are to permute.
                        const int shift = Size == 1 && !kSharedWindow ? tap : 0;
                        return Window<Size>(one + shift, other + shift, ratio,
                                            Short)[at + (tap - shift)];
                    }
                };
                const Vec below = blended(0);
                value = fma(past, blended(1) - below, below);
            }
            sums[d] = fma(value, weight, sums[d]);
        }
    }
    UNROLL for (int d = 0; d < Depth; ++d)
        store(pillar + slice + d * kLanes, sums[d]);
}

// Adds a pass to a bundle of pillars, a stretch of slices at a time: neighbours read the same few
// columns, which so stay in the first cache.
void fill_bundle(const Views& scan, const Sizes& size, const Columns& columns, const Pass& pass,
                 int x0, int y0, float* first, size_t height) {
    Shadows shadows[kBundle * kBundle];
    float* pillars[kBundle * kBundle];
    int count = 0;
    Vec lows = splat(1e30f), highs = {};
    for (int y = 0; y < least(kBundle, size.ny - y0); ++y)
        for (int x = 0; x < least(kBundle, size.nx - x0); ++x, ++count) {
            pillars[count] = first + (y * kSide + x) * height;
            shadows[count].find(scan, pass, size.columns, columns.stride, x0 + x, y0 + y);
            for (int v = 0; v < kViewsPerPass; v += kLanes) {
                const Vec inverse = load(shadows[count].inverse + v);
                lows = min(lows, inverse), highs = max(highs, inverse);
            }
        }
    const auto fill = [&](auto window, auto cut) {
        int slice = 0;
        for (; slice + (kDepth - 1) * kLanes < size.slices; slice += kDepth * kLanes)
            for (int i = 0; i < count; ++i)
                collect<window.value, cut.value, kDepth>(scan, size, columns, pass, shadows[i],
                                                         slice, pillars[i]);
        for (; slice < size.slices; slice += kLanes)
            for (int i = 0; i < count; ++i)
                collect<window.value, cut.value, 1>(scan, size, columns, pass, shadows[i], slice,
                                                    pillars[i]);
    };
    const float stretch = (kLanes - 1) * scan.slice_height;
    const auto all = [](Ints where) {
        const Ints every = ~Ints{};
        return memcmp(&where, &every, sizeof where) == 0;
    };
    const Vec reach = highs * stretch;
    if constexpr (!kSharedWindow)
        if (all((reach <= kLanes) & (lows * stretch >= kLanes - 2)))
            return fill(Constant<kInStep>{}, Constant<0>{});
    // A window holds the first lane's row, those that the others reach, and the next.
    const auto fits = [&](int span) {
        return all(reach <= span - (span == kWindow && !kSharedWindow ? 1.001f : 2.001f));
    };
    if (fits(kWindow)) return fill(Constant<1>{}, Constant<0>{});
    if constexpr (kWindow == kLanes)
        if (fits(kWindow + 4)) return fill(Constant<2>{}, Constant<1>{});
    if (fits(2 * kWindow)) return fill(Constant<2>{}, Constant<0>{});
    if (fits(4 * kWindow)) return fill(Constant<4>{}, Constant<0>{});
    fill(Constant<0>{}, Constant<0>{});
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
                for (int y = 0; y < ny; y += kBundle)
                    for (int x = 0; x < nx; x += kBundle)
                        fill_bundle(scan, size, columns, pass, x0 + x, y0 + y,
                                    tile + (y * kSide + x) * height, height);
            }
            for (int y = 0; y < ny; ++y)
                transpose<true>(tile + y * kSide * height, height,
                                volume + size_t(y0 + y) * size.nx + x0, size_t(size.ny) * size.nx,
                                nx, size.slices);
        }
    }
}

}  // namespace ISA
