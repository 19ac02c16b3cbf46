// The backprojector of parallel and fan beam FBP: linear interpolation, and the fan's distance
// weight.
#include "patches.h"

namespace ISA {
namespace {

constexpr int kViewsPerPass = 16;
enum Beam { kParallel, kFlat, kCurved };

// The filtered views of a group of slices, each a Line whose cell 0 is column -1.
template <int Slices>
struct Rows {
    float* memory;
    int columns, padded;
    Rows(float* memory, int columns) : memory(memory), columns(columns), padded(pad(columns)) {}
    static int pad(int columns) { return odd_stride(columns + 1 + kMargin); }
    INLINE ptrdiff_t stride() const { return kDeep<Slices> ? Slices : padded; }
    INLINE float* at(int view) const { return memory + size_t(view) * Slices * padded; }
    INLINE Line line(int view) const { return {at(view), stride(), columns + 1}; }

    void fill(int view, const float* from) const {
        clear_cells<Slices>(at(view), stride(), 0, 1);
        interleave<Slices>(from, columns, columns, at(view) + (kDeep<Slices> ? Slices : 1),
                           stride());
        clear_cells<Slices>(at(view), stride(), columns + 1, padded - columns - 1);
    }
};

template <int Slices, int Size, Beam beam>
void collect(const Tile<Slices>& tile, const Views& scan, int first, int last, Rows<Slices> rows,
             int before) {
    const float centre = scan.axis_column + 1, per_radian = scan.columns_per_radian;
    Steps<Slices, Size, 2> steps;
    Vec y;
    tile.for_patches(
        0, [&](Vec line) { y = line; },
        [&](Vec x, float* sums) __attribute__((always_inline)) {
            for (int v = first; v < last; ++v) {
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
                column = clamp(column, 0, rows.columns + 1);
                const Ints left = truncate(column);
                const Vec to_right = (column - to_float(left)) * weight;
                steps.aim(v - first, rows.line(v), left, before);
                steps.weights[v - first][0] = weight - to_right,
                                  steps.weights[v - first][1] = to_right;
            }
            steps.add_to(sums, last - first, rows.stride());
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
        const float rate =
            kReachX * (__builtin_fabsf(view.across_x) + widest * __builtin_fabsf(view.depth_x)) +
            kReachY * (__builtin_fabsf(view.across_y) + widest * __builtin_fabsf(view.depth_y));
        steepest = most(steepest, rate / nearest);
    }
    return cells(steepest + 0.01f);
}

template <int Slices>
void fill_tile(const Tile<Slices>& tile, const Views& scan, const Sizes& size, Rows<Slices> rows) {
    for (int first = 0; first < size.views; first += kViewsPerPass) {
        const int last = least(first + kViewsPerPass, size.views);
        const int before = reach(tile, scan, first, last);
        with_window(2 * before + 1 + kSharedWindow, [&](auto window) {
            constexpr int Size = kDeep<Slices> ? 0 : window.value;
            const auto loop = !scan.divergent                ? collect<Slices, Size, kParallel>
                              : scan.columns_per_radian == 0 ? collect<Slices, Size, kFlat>
                                                             : collect<Slices, Size, kCurved>;
            loop(tile, scan, first, last, rows, before);
        });
    }
}

}  // namespace

void slice_backproject(const Views& scan, const Sizes& size, const float* filtered, float* volume) {
    const int group = least(size.slices, kMostSlices);
    const Scratch padded(size_t(Rows<1>::pad(size.columns)) * group * size.views + kMargin);
    const Scratch tiles(size_t(size.threads) * kTile * kTile * group);
    clear(padded.data, kMargin);

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
        const Rows<Slices> rows(padded.data + kMargin, size.columns);
#pragma omp parallel num_threads(size.threads)
        {
#pragma omp for
            for (int view = 0; view < size.views; ++view)
                rows.fill(view, filtered + (size_t(view) * size.rows + first_slice) * size.columns);
            float* memory = tiles.data + size_t(thread_number()) * kTile * kTile * Slices;
#pragma omp for schedule(dynamic)
            for (int number = 0; number < Tile<Slices>::count(size); ++number) {
                const Tile<Slices> tile(size, number, memory);
                fill_tile(tile, scan, size, rows);
                tile.add_to(volume + size_t(first_slice) * size.ny * size.nx, size);
            }
        }
    });
}

}  // namespace ISA
