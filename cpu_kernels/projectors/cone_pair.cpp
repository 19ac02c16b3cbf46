// Cone beam, forward and adjoint. The rays of a detector column share their path in the plane, so
// on each line they meet one blend of voxel pillars. Slices and rows fill the lanes.
#include "boxes.h"

namespace ISA {
namespace {

constexpr int kRunsPerBlock = 8, kRaysPerChunk = 16, kLinesPerBand = 4;

// A volume as [y][x][slice].
struct Pillars {
    const Sizes& size;
    size_t height;
    Scratch memory;
    explicit Pillars(const Sizes& size)
        : size(size), height(round_up(size.slices, kLanes)), memory(height * size.ny * size.nx) {}
    float* row(int y) const { return memory.data + height * size.nx * y; }
    int lines(int axis) const { return axis ? size.nx : size.ny; }
    int length(int axis) const { return axis ? size.ny : size.nx; }
    size_t step(int axis) const { return axis ? height * size.nx : height; }
    float* at(int axis, int line, int cell) const {
        return memory.data + line * step(1 - axis) + cell * step(axis);
    }
};

// Where one detector column meets one line.
struct Meeting {
    float low, high;    // along the line, in voxels
    float weight;       // of a unit of overlap, along the line and in height
    float start, rise;  // row edge e lies at slice edge start + e * rise
    int cell, cells;    // the pillars touched
    int slice, slices;  // the slices touched, from the start of a vector

    INLINE float share(int i) const {
        return weight * (least(high, float(cell + i + 1)) - most(low, float(cell + i)));
    }
};

INLINE bool meet(const Rays& rays, const Run& run, int ray, int line, int length, const Sizes& size,
                 Meeting& at) {
    const float scale = scale_at(run, line);
    if (scale <= kLeastScale) return false;
    const size_t entry = run.offset + ray;
    const float origin = 0.5f * length + run.slope * (line - run.reference);
    at.low = most(origin + scale * rays.edges[entry], 0.0f);
    at.high = least(origin + scale * rays.edges[entry + 1], float(length));
    if (at.low >= at.high) return false;
    at.rise = scale * rays.rises[entry];
    at.weight = rays.gains[entry] / (scale * at.rise);
    at.start = run.source_slice - rays.source_row * at.rise;
    at.cell = int(at.low), at.cells = ceil_within(at.high, 0, length) - at.cell;
    at.slice = floor_within(at.start, 0, size.slices) / kLanes * kLanes;
    at.slices = ceil_within(at.start + size.rows * at.rise + 0.01f, 0, size.slices) - at.slice;
    return at.slices > 0;
}

template <int Size, int Taps, class Cells, class Boxes, class Use>
INLINE void resample_as(Line line, Cells steps, Boxes boxes, int taps, int first, int last,
                        Use use) {
    Vec box = lane_numbers() + float(first);
    if constexpr (Taps == 0) {
        for (int i = first; i < last; i += kLanes, box += float(kLanes)) {
            float sum[kLanes] = {};
            add_wide_integrals<1>(sum, line, boxes.edge(box), boxes.edge(box + 1.0f), splat(1),
                                  taps, steps);
            use(i, load(sum));
        }
    } else {
        // Planning and fetching keep different units busy, so they share a loop, some steps apart.
        constexpr int kLead = 4;
        Steps<1, Size, Taps> planned;
        const auto plan = [&](int i) __attribute__((always_inline)) {
            plan_integrals(planned, i, line, boxes.edge(box), boxes.edge(box + 1.0f), splat(1),
                           steps);
            box += float(kLanes);
        };
        for (int start = first; start < last; start += kSteps * kLanes) {
            const int count = least(kSteps, blocks(last - start, kLanes));
            int done = 0;
            for (int i = 0; i < least(kLead, count); ++i) plan(i);
            for (; done + kLead < count; ++done)
                plan(done + kLead), use(start + done * kLanes, planned.value(done));
            for (; done < count; ++done) use(start + done * kLanes, planned.value(done));
        }
    }
}

// For boxes about a cell wide, as when voxels match the pixels. Lane l then lies near cell
// start + l, so each tap is a plain load, and none needs a permute.
template <int Taps, class Cells, class Boxes, class Use>
INLINE void resample_in_step(Line line, Cells steps, Boxes boxes, float width, int first, int last,
                             Use use) {
    // The lane that lags most.
    const int anchor = width < 1 ? kLanes - 1 : 0;
    for (; first < last; first += kSteps * kLanes) {
        // Each vector's first cell, found ahead so that nothing waits for it.
        const int count = least(kSteps, blocks(last - first, kLanes));
        float first_cells[kSteps];
        int starts[kSteps];
        for (int i = 0; i < count; i += kLanes) {
            const Vec anchors = fma(lane_numbers(), kLanes, first + i * kLanes + anchor);
            const Vec cell = steps.cell_at(boxes.edge(anchors)) - float(anchor);
            const Ints start = truncate(clamp(cell, -kMargin, line.length));
            store(first_cells + i, cell), memcpy(starts + i, &start, sizeof start);
        }
        Vec box = lane_numbers() + float(first);
        for (int i = 0; i < count; ++i, box += float(kLanes)) {
            const Vec low = boxes.edge(box), high = boxes.edge(box + 1.0f);
            Vec reached = low, sums[2];
            UNROLL for (int tap = 0; tap < Taps; ++tap) {
                const Vec edge = steps.edge(lane_numbers() + float(tap + 1) + first_cells[i]);
                const Vec end = tap + 1 < Taps ? min(max(edge, low), high) : high;
                const Vec value = load(line.values + starts[i] + tap), weight = end - reached;
                sums[tap % 2] = tap < 2 ? weight * value : fma(weight, value, sums[tap % 2]);
                reached = end;
            }
            use(first + i * kLanes, sums[0] + sums[1]);
        }
    }
}

// Calls use(i, integrals) for i = first, first + kLanes, ... below last. Lane l holds
// the integral of a padded step function over box i + l, which is `width` of its cells wide.
template <class Cells, class Boxes, class Use>
INLINE void resample(const float* values, int length, Cells steps, Boxes boxes, float width,
                     int first, int last, Use use) {
    const Line line = {values, 0, length};
    switch (cells((kLanes - 1) * __builtin_fabsf(width - 1) + width)) {
        case 1:
        case 2:
            return resample_in_step<3>(line, steps, boxes, width, first, last, use);
        case 3:
            return resample_in_step<4>(line, steps, boxes, width, first, last, use);
        case 4:
            return resample_in_step<5>(line, steps, boxes, width, first, last, use);
    }
    const int taps = cells(width) + 1;
    with_variant(variant_for_boxes(width), [&](auto size, auto fixed_taps) {
        resample_as<size.value, fixed_taps.value>(line, steps, boxes, taps, first, last, use);
    });
}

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

INLINE void blend(const Meeting& at, const float* pillars, size_t step, float* to) {
    for_pillar_groups(at.cells, [&](auto count, int first) {
        Vec shares[count.value];
        UNROLL for (int i = 0; i < count.value; ++i)
            shares[i] = splat(at.share(first + i));
        const float* from = pillars + first * step;
        for (int z = at.slice, end = z + at.slices; z < end; z += kLanes) {
            Vec sum = first ? load(to + z) : Vec{};
            UNROLL for (int i = 0; i < count.value; ++i)
                sum = fma(shares[i], load(from + i * step + z), sum);
            store(to + z, sum);
        }
    });
}

INLINE void spread(const Meeting& at, const float* from, float* pillars, size_t step) {
    for_pillar_groups(at.cells, [&](auto count, int first) {
        Vec shares[count.value];
        UNROLL for (int i = 0; i < count.value; ++i)
            shares[i] = splat(at.share(first + i));
        float* to = pillars + first * step;
        for (int z = at.slice, end = z + at.slices; z < end; z += kLanes) {
            const Vec value = load(from + z);
            UNROLL for (int i = 0; i < count.value; ++i)
                store(to + i * step + z, fma(shares[i], value, load(to + i * step + z)));
        }
    });
}

// Adds one band of lines to a detector column. `blends` holds a padded pillar for each line. What
// earlier rays left in them, outside the slices touched, has no weight.
void gather_band(const Rays& rays, const Run& run, int ray, int first, int last,
                 const Pillars& pillars, float* blends, size_t stride, float* column) {
    const Sizes& size = pillars.size;
    Meeting meetings[kLinesPerBand];
    int count = 0;
    // All blends first: a window loaded straight after its stores would wait for them.
    for (int line = first; line < last; ++line) {
        Meeting& at = meetings[count];
        if (meet(rays, run, ray, line, pillars.length(run.axis), size, at))
            blend(at, pillars.at(run.axis, line, at.cell), pillars.step(run.axis),
                  blends + count++ * stride);
    }
    for (int i = 0; i < count; ++i) {
        const Meeting& at = meetings[i];
        const float inverse = 1 / at.rise;
        const int low = floor_within(-at.start * inverse, 0, size.rows) / kLanes * kLanes;
        const int high = ceil_within((size.slices - at.start) * inverse, 0, size.rows);
        resample(blends + i * stride, size.slices, UnitCells{},
                 ScaledCells{at.start, at.rise, inverse}, at.rise, low, high,
                 [column](int row, Vec sum) { store(column + row, load(column + row) + sum); });
    }
}

// Adds a padded detector column to one band of lines.
void scatter_band(const Rays& rays, const Run& run, int ray, int first, int last,
                  const Pillars& pillars, const float* column, float* resampled) {
    for (int line = first; line < last; ++line) {
        Meeting at;
        if (!meet(rays, run, ray, line, pillars.length(run.axis), pillars.size, at)) continue;
        const float inverse = 1 / at.rise;
        resample(column, pillars.size.rows, ScaledCells{at.start, at.rise, inverse}, UnitCells{},
                 inverse, at.slice, at.slice + at.slices,
                 [resampled](int slice, Vec sum) { store(resampled + slice, sum); });
        spread(at, resampled, pillars.at(run.axis, line, at.cell), pillars.step(run.axis));
    }
}

// Calls work(r, ray, first, last) for the rays of one chunk of each run that touch a band.
template <class Work>
INLINE void for_rays(const Rays& rays, const Run* runs, int count, int chunk, int band,
                     const Pillars& pillars, Work work) {
    for (int r = 0; r < count; ++r) {
        const Run& run = runs[r];
        const int low = chunk * kRaysPerChunk, high = least(low + kRaysPerChunk, run.count);
        if (low >= high) continue;
        int first = band * kLinesPerBand,
            last = least(first + kLinesPerBand, pillars.lines(run.axis));
        const float* edges = rays.edges + run.offset;
        clip_lines(run, edges[low], edges[high], pillars.length(run.axis), first, last);
        if (first < last)
            for (int ray = low; ray < high; ++ray) work(r, ray, first, last);
    }
}

}  // namespace

void cone_forward(const Rays& rays, const Sizes& size, const float* volume, float* projections) {
    const Pillars pillars(size);
    const RunBlocks run_blocks(rays, kRunsPerBlock);
    const int chunks = blocks(size.columns, kRaysPerChunk);
    const size_t height = odd_stride(size.rows), blend_stride = pillars.height + kMargin;
    const size_t per_task = height * kRunsPerBlock * kRaysPerChunk;
    const size_t per_thread = per_task + kMargin + kLinesPerBand * blend_stride;
    const Scratch memory(per_thread * size.threads);

#pragma omp parallel num_threads(size.threads)
    {
#pragma omp for
        for (int y = 0; y < size.ny; ++y) {
            if (size.slices % kLanes) clear(pillars.row(y), pillars.height * size.nx);
            transpose(volume + size_t(y) * size.nx, size_t(size.ny) * size.nx, pillars.row(y),
                      pillars.height, size.slices, size.nx);
        }
        float* columns = memory.data + per_thread * thread_number();
        float* blends = columns + per_task + kMargin;
        clear(columns, per_thread);
#pragma omp for schedule(dynamic)
        for (int task = 0; task < run_blocks.total() * chunks; ++task) {
            const int block = task / chunks, chunk = task % chunks, ray0 = chunk * kRaysPerChunk;
            const Run* runs = rays.runs + run_blocks.first(block);
            const int count = run_blocks.last(block) - run_blocks.first(block);
            const auto column = [&](int r, int ray) {
                return columns + (r * kRaysPerChunk + ray - ray0) * height;
            };
            clear(columns, per_task);
            for (int band = 0; band < blocks(pillars.lines(runs->axis), kLinesPerBand); ++band)
                for_rays(rays, runs, count, chunk, band, pillars,
                         [&](int r, int ray, int first, int last) {
                             gather_band(rays, runs[r], ray, first, last, pillars, blends,
                                         blend_stride, column(r, ray));
                         });
            for (int r = 0; r < count; ++r) {
                const Run& run = runs[r];
                float* view = projections + size_t(run.view) * size.rows * size.columns;
                for (int row = 0; row < size.rows; ++row)
                    for (int ray = ray0; ray < least(ray0 + kRaysPerChunk, run.count); ++ray) {
                        const size_t at =
                            size_t(row) * size.columns + run.column + ray * run.column_step;
                        view[at] = column(r, ray)[row] * rays.obliquity[at];
                    }
            }
        }
    }
}

void cone_adjoint(const Rays& rays, const Sizes& size, const float* projections, float* volume) {
    const Pillars pillars(size);
    const RunBlocks run_blocks(rays, 8 * kRunsPerBlock);
    const size_t stride = round_up(size.rows + kMargin, 16),
                 per_run = stride * size.columns + kMargin;
    const Scratch padded(per_run * least(run_blocks.size, rays.run_count));
    const Scratch resampled(pillars.height * size.threads);
    float* columns = padded.data + kMargin;

#pragma omp parallel num_threads(size.threads)
    {
        float* own = resampled.data + pillars.height * thread_number();
#pragma omp for
        for (int y = 0; y < size.ny; ++y) clear(pillars.row(y), pillars.height * size.nx);

        // Within a block all runs have one axis, so threads that own bands never share a voxel.
        for (int block = 0; block < run_blocks.total(); ++block) {
            const Run* runs = rays.runs + run_blocks.first(block);
            const int count = run_blocks.last(block) - run_blocks.first(block);
#pragma omp for
            for (int r = 0; r < count; ++r) {
                const Run& run = runs[r];
                const float* view = projections + size_t(run.view) * size.rows * size.columns;
                float* to = columns + r * per_run;
                clear(to - kMargin, kMargin + run.count * stride);
                for (int ray0 = 0; ray0 < run.count; ray0 += kRaysPerChunk)
                    for (int row = 0; row < size.rows; ++row)
                        for (int ray = ray0; ray < least(ray0 + kRaysPerChunk, run.count); ++ray) {
                            const size_t at =
                                size_t(row) * size.columns + run.column + ray * run.column_step;
                            to[ray * stride + row] = view[at] * rays.obliquity[at];
                        }
            }
#pragma omp for schedule(dynamic)
            for (int band = 0; band < blocks(pillars.lines(runs->axis), kLinesPerBand); ++band)
                for (int r0 = 0; r0 < count; r0 += kRunsPerBlock)
                    for (int chunk = 0; chunk < blocks(size.columns, kRaysPerChunk); ++chunk)
                        for_rays(rays, runs + r0, least(kRunsPerBlock, count - r0), chunk, band,
                                 pillars, [&](int r, int ray, int first, int last) {
                                     scatter_band(rays, runs[r0 + r], ray, first, last, pillars,
                                                  columns + (r0 + r) * per_run + ray * stride, own);
                                 });
        }
#pragma omp for
        for (int y = 0; y < size.ny; ++y)
            transpose(pillars.row(y), pillars.height, volume + size_t(y) * size.nx,
                      size_t(size.ny) * size.nx, size.nx, size.slices);
    }
}

}  // namespace ISA
