// Cone beam, forward and adjoint. The rays of a detector column share their path in the plane, so
// on each line they meet one blend of voxel pillars. Slices and rows fill the lanes. A tile of
// pillars stays in the cache while many views pass over it, however far apart they are.
#include "meetings.h"
#include "resample.h"

namespace ISA {
namespace {

constexpr int kTileY = 16;

// Each group of runs costs one transposition of the volume, which is about as dear as a few views.
INLINE int runs_at_once(const Rays& rays, size_t floats_each) {
    const int fitting = most<size_t>(32, least<size_t>(512, (12 << 20) / floats_each));
    return blocks(rays.run_count, most(blocks(rays.run_count, fitting), 1));
}

// Floats between rows of this many pillars, such that a tile's rows spread over a cache's sets.
INLINE size_t row_stride(size_t height, int pillars) {
    constexpr size_t kPeriod = 16384, kGolden = 6256;
    const size_t floats = height * pillars;
    return floats < kPeriod ? floats : floats + (kGolden - floats) % kPeriod;
}

struct Tiles {
    const Sizes& size;
    const size_t height;
    const int width, across, count;
    explicit Tiles(const Sizes& size)
        : size(size),
          height(round_up(size.slices, kLanes)),
          width(least(size.slices, 2 * size.rows) <= 320 ? 32 : 16),
          across(blocks(size.nx, width)),
          count(across * blocks(size.ny, kTileY)) {}

    // A tile whose pillars are stored [y][x][slice], with `stride` from one y to the next.
    Lines lines(int tile, int axis, size_t stride) const {
        const int x = tile % across * width, y = tile / across * kTileY;
        const int x1 = least(x + width, size.nx), y1 = least(y + kTileY, size.ny);
        return axis ? Lines{x, x1, y, y1, size.ny, height, stride}
                    : Lines{y, y1, x, x1, size.nx, stride, height};
    }
};

// Calls work(Constant<n>, first) on the pillars touched, up to three at a time.
template <class Work>
INLINE void for_pillar_groups(int count, Work work) {
    int first = 0;
    for (; count - first > 3; first += 3) work(Constant<3>{}, first);
    if (count - first == 2)
        work(Constant<2>{}, first);
    else if (count - first == 3)
        work(Constant<3>{}, first);
    else
        work(Constant<1>{}, first);
}

INLINE void blend(const Meetings& at, int ray, const float* pillars, size_t step, float* to) {
    const int begin = at.first_slice[ray], end = at.last_slice[ray];
    for_pillar_groups(at.cells[ray], [&](auto count, int first) {
        Vec shares[count.value];
        UNROLL for (int i = 0; i < count.value; ++i)
            shares[i] = splat(at.share(ray, first + i));
        const float* from = pillars + (at.cell[ray] + first) * step;
        for (int z = begin; z < end; z += kLanes) {
            Vec sum = first ? load(to + z) : Vec{};
            UNROLL for (int i = 0; i < count.value; ++i)
                sum = fma(shares[i], load(from + i * step + z), sum);
            store(to + z, sum);
        }
    });
}

INLINE void spread(const Meetings& at, int ray, const float* from, float* pillars, size_t step) {
    const int begin = at.first_slice[ray], end = at.last_slice[ray];
    for_pillar_groups(at.cells[ray], [&](auto count, int first) {
        Vec shares[count.value];
        UNROLL for (int i = 0; i < count.value; ++i)
            shares[i] = splat(at.share(ray, first + i) * at.rise[ray]);
        float* to = pillars + (at.cell[ray] + first) * step;
        for (int z = begin; z < end; z += kLanes) {
            const Vec value = load(from + z);
            UNROLL for (int i = 0; i < count.value; ++i)
                store(to + i * step + z, fma(shares[i], value, load(to + i * step + z)));
        }
    });
}

// Adds a band to its detector columns, which lie `height` apart. `blends` holds a padded pillar for
// each line. What earlier rays left in them, outside the slices touched, has no weight.
void gather_band(const Band& band, const Lines& lines, const float* tile, int slices, float* blends,
                 size_t stride, float* column, size_t height) {
    const float* pillars = tile + (band.first - lines.first) * lines.line_step;
    for (int ray = 0; ray < band.rays; ++ray, column += height) {
        // All blends first: a window loaded straight after its stores would wait for them.
        for (int i = 0; i < band.lines; ++i)
            if (band.meetings[i].cells[ray])
                blend(band.meetings[i], ray, pillars + i * lines.line_step, lines.step,
                      blends + i * stride);
        for (int i = 0; i < band.lines; ++i)
            if (const Meetings& at = band.meetings[i]; at.cells[ray])
                resample<true>(blends + i * stride, slices,
                               {at.start[ray], at.rise[ray], at.first_row[ray], at.last_row[ray]},
                               column);
    }
}

// The slices of a tile that hold anything.
struct Touched {
    int first = 1 << 30, last = 0;
};

// Adds padded detector columns, which lie `height` apart, to their band.
void scatter_band(const Band& band, const Lines& lines, float* tile, int rows, const float* column,
                  size_t height, float* resampled, Touched& touched) {
    float* pillars = tile + (band.first - lines.first) * lines.line_step;
    for (int ray = 0; ray < band.rays; ++ray, column += height)
        for (int i = 0; i < band.lines; ++i) {
            const Meetings& at = band.meetings[i];
            if (!at.cells[ray]) continue;
            const float width = at.inverse[ray];
            const int first = at.first_slice[ray], last = at.last_slice[ray];
            touched = {least(touched.first, first), most(touched.last, last)};
            resample<false>(column, rows, {-at.start[ray] * width, width, first, last}, resampled);
            spread(at, ray, resampled, pillars + i * lines.line_step, lines.step);
        }
}

// Calls work(ray, row, pixel) for the rays of a run, in an order that suits both layouts.
template <class Work>
INLINE void for_pixels(const Run& run, const Sizes& size, Work work) {
    for (int first = 0, last = run.count; first < last; first += kRaysPerChunk)
        for (int row = 0; row < size.rows; ++row)
            for (int ray = first; ray < least(first + kRaysPerChunk, last); ++ray)
                work(ray, row, size_t(row) * size.columns + run.column + ray * run.column_step);
}

}  // namespace

void cone_forward(const Rays& rays, const Sizes& size, const float* volume, float* projections) {
    const Tiles tiles(size);
    const size_t stride = row_stride(tiles.height, size.nx);
    const Scratch strip(stride * kTileY);  // one row of tiles
    const size_t height = odd_stride(size.rows), per_run = height * size.columns;
    const int runs = runs_at_once(rays, per_run);
    const Scratch sums(per_run * runs);
    const size_t blend_stride = tiles.height + kMargin;
    const size_t per_thread = kMargin + kLinesPerBand * blend_stride;
    const Scratch memory(per_thread * size.threads);

#pragma omp parallel num_threads(size.threads)
    {
        float* blends = memory.data + per_thread * thread_number() + kMargin;
        clear(blends - kMargin, per_thread);
        for (int done = 0; done < rays.run_count; done += runs) {
            const Run* group = rays.runs + done;
            const int count = least(runs, rays.run_count - done);
            // A task takes some runs, or a stretch of one. No sum depends on that cut.
            const int wanted = size.threads > 1 ? 3 * size.threads : 1;
            const int shares = least(count, wanted), stretches = blocks(wanted, shares);
#pragma omp for nowait
            for (int r = 0; r < count; ++r) clear(sums.data + r * per_run, group[r].count * height);
            for (int row = 0; row < tiles.count; row += tiles.across) {
                const Lines rows = tiles.lines(row, 0, stride);
#pragma omp for
                for (int y = rows.first; y < rows.last; ++y) {
                    float* to = strip.data + (y - rows.first) * stride;
                    if (size.slices % kLanes) clear(to, tiles.height * size.nx);
                    transpose(volume + size_t(y) * size.nx, size_t(size.ny) * size.nx, to,
                              tiles.height, size.slices, size.nx);
                }
#pragma omp for schedule(dynamic)
                for (int task = 0; task < shares * stretches; ++task)
                    for (int tile = row; tile < row + tiles.across; ++tile)
                        for (int r = task / stretches; r < count; r += shares) {
                            const Run& run = group[r];
                            const Lines lines = tiles.lines(tile, run.axis, stride);
                            const float* from =
                                strip.data + (tile - row) * tiles.width * tiles.height;
                            const int part = task % stretches;
                            for_bands(rays, run, run.count * part / stretches,
                                      run.count * (part + 1) / stretches, lines, size,
                                      [&](const Band& band) {
                                          gather_band(
                                              band, lines, from, size.slices, blends, blend_stride,
                                              sums.data + r * per_run + band.ray * height, height);
                                      });
                        }
            }
#pragma omp for
            for (int r = 0; r < count; ++r) {
                float* view = projections + size_t(group[r].view) * size.rows * size.columns;
                const float* from = sums.data + r * per_run;
                for_pixels(group[r], size, [&](int ray, int row, size_t at) {
                    view[at] = from[ray * height + row] * rays.obliquity[at];
                });
            }
        }
    }
}

void cone_adjoint(const Rays& rays, const Sizes& size, const float* projections, float* volume) {
    const Tiles tiles(size);
    const size_t height = round_up(size.rows + kMargin, 16);
    const size_t per_run = height * size.columns + kMargin;
    const int runs = runs_at_once(rays, per_run);
    const Scratch padded(per_run * runs);
    const size_t stride = tiles.height * tiles.width + 16;
    const size_t per_thread = stride * kTileY + tiles.height;
    const Scratch memory(per_thread * size.threads);
    float* columns = padded.data + kMargin;

#pragma omp parallel num_threads(size.threads)
    {
        float* sums = memory.data + per_thread * thread_number();
        float* resampled = sums + stride * kTileY;
        clear(sums, per_thread);
        for (int done = 0; done < rays.run_count; done += runs) {
            const Run* group = rays.runs + done;
            const int count = least(runs, rays.run_count - done);
#pragma omp for
            for (int r = 0; r < count; ++r) {
                const float* view = projections + size_t(group[r].view) * size.rows * size.columns;
                float* to = columns + r * per_run;
                clear(to - kMargin, kMargin + group[r].count * height);
                for_pixels(group[r], size, [&](int ray, int row, size_t at) {
                    to[ray * height + row] = view[at] * rays.obliquity[at];
                });
            }
#pragma omp for schedule(dynamic)
            for (int tile = 0; tile < tiles.count; ++tile) {
                const Lines both[] = {tiles.lines(tile, 0, stride), tiles.lines(tile, 1, stride)};
                Touched touched;
                for (int r = 0; r < count; ++r) {
                    const Lines& lines = both[group[r].axis];
                    for_bands(rays, group[r], 0, group[r].count, lines, size,
                              [&](const Band& band) {
                                  scatter_band(band, lines, sums, size.rows,
                                               columns + r * per_run + band.ray * height, height,
                                               resampled, touched);
                              });
                }
                const int slices = touched.last - touched.first, nx = both[0].end - both[0].begin;
                const size_t plane = size_t(size.ny) * size.nx;
                for (int y = both[0].first; slices > 0 && y < both[0].last; ++y) {
                    float* row = sums + (y - both[0].first) * stride + touched.first;
                    transpose<true>(
                        row, tiles.height,
                        volume + touched.first * plane + size_t(y) * size.nx + both[0].begin, plane,
                        nx, slices);
                    for (int x = 0; x < nx; ++x)
                        clear(row + x * tiles.height, round_up(slices, kLanes));
                }
            }
        }
    }
}

}  // namespace ISA
