// Parallel and fan beam, forward: neighbouring rays fill the lanes and walk down the lines.
#include "boxes.h"

namespace ISA {
namespace {

constexpr int kRunsPerTask = 16, kStretch = 16;

// Zero cells around a deep group: as many as a box has taps.
constexpr int kDeepMargin = 5;

// A group of slices as lines: rows for axis 0, columns for axis 1. In a deep group a cell is a
// cache line, so one copy serves both axes. Another group is also stored transposed.
template <int Slices>
struct Image {
    int count[2];
    ptrdiff_t line_step[2], stride[2];
    float* first[2];
    size_t floats = 0;

    Image(const Sizes& size, float* memory) : count{size.ny, size.nx} {
        for (int axis = 0; axis < 2; ++axis) {
            if constexpr (kDeep<Slices>) {
                const ptrdiff_t steps[2] = {odd_stride((size.nx + 2 * kDeepMargin) * Slices),
                                            Slices};
                line_step[axis] = steps[axis], stride[axis] = steps[1 - axis];
                first[axis] = memory + kDeepMargin * (steps[0] + steps[1]);
                floats = steps[0] * (size.ny + 2 * kDeepMargin);
            } else {
                stride[axis] = odd_stride(count[1 - axis] + kMargin);
                line_step[axis] = Slices * stride[axis], first[axis] = memory + floats + kMargin;
                floats += kMargin + count[axis] * line_step[axis];
            }
        }
    }

    Line line(int axis, int number) const {
        return {first[axis] + number * line_step[axis], stride[axis], count[1 - axis]};
    }

    // Called by every thread.
    void fill(const float* volume) const {
        const int ny = count[0], nx = count[1];
        const size_t plane = size_t(ny) * nx;
        if constexpr (kDeep<Slices>) {
#pragma omp for
            for (int y = -kDeepMargin; y < ny + kDeepMargin; ++y) {
                float* row = first[0] + y * line_step[0];
                const int filled = y >= 0 && y < ny ? nx : 0;
                if (filled) interleave<Slices>(volume + size_t(y) * nx, plane, nx, row, Slices);
                clear_cells<Slices>(row, Slices, -kDeepMargin, kDeepMargin);
                clear_cells<Slices>(row, Slices, filled, nx + kDeepMargin - filled);
            }
        } else {
#pragma omp for nowait
            for (int y = 0; y < ny; ++y) {
                float* row = first[0] + y * line_step[0];
                if (y == 0) clear(row - kMargin, kMargin), clear(first[1] - kMargin, kMargin);
                interleave<Slices>(volume + size_t(y) * nx, plane, nx, row, stride[0]);
                clear_cells<Slices>(row, stride[0], nx, stride[0] - nx);
            }
#pragma omp for
            for (int x0 = 0; x0 < nx; x0 += 32) {
                float* columns = first[1] + x0 * line_step[1];
                const int width = least(32, nx - x0);
                for (int s = 0; s < Slices; ++s)
                    transpose(volume + s * plane + x0, nx, columns + s * stride[1], line_step[1],
                              ny, width);
                for (int x = 0; x < width; ++x)
                    clear_cells<Slices>(columns + x * line_step[1], stride[1], ny, stride[1] - ny);
            }
        }
    }
};

struct Band {
    float origin[kSteps], scale[kSteps], inverse[kSteps];
};

template <int Slices, int Size, int Taps>
void walk(Line line, ptrdiff_t line_step, const Band& band, int first, int last, const float* edges,
          int taps, float* totals) {
    const Vec low = load(edges), high = load(edges + 1);
    Steps<Slices, Size, Taps ? Taps : 1> steps;
    for (int i = first; i < last; ++i, line.values += line_step) {
        const Vec from = fma(low, band.scale[i], band.origin[i]);
        const Vec to = fma(high, band.scale[i], band.origin[i]), factor = splat(band.inverse[i]);
        if constexpr (Taps)
            plan_integrals(steps, i - first, line, from, to, factor);
        else
            add_wide_integrals<Slices>(totals, line, from, to, factor, taps);
    }
    if constexpr (Taps) steps.add_to(totals, last - first, line.stride);
}

// A stretch of a band of lines stays in cache while the rays of all runs pass through it, however
// far apart their views are.
template <int Slices>
void trace(const Rays& rays, const Run* runs, int count, const Image<Slices>& image, float* totals,
           int chunks) {
    const int axis = runs->axis, lines = image.count[axis], length = image.count[1 - axis];
    Band bands[kRunsPerTask];
    for (int start = 0; start < lines; start += kSteps) {
        for (int r = 0; r < count; ++r)
            for (int i = 0; i < kSteps; i += kLanes) {
                const Crossing crossing(runs[r], lane_numbers() + float(start + i), 0.5f * length);
                store(bands[r].origin + i, crossing.origin);
                store(bands[r].scale + i, crossing.scale);
                store(bands[r].inverse + i, crossing.inverse_scale());
            }
        int next_ray[kRunsPerTask] = {};
        const int middle = (least(kSteps, lines - start) - 1) / 2;
        for (int front = kStretch; front < length + kStretch; front += kStretch)
            for (int r = 0; r < count; ++r) {
                const Run& run = runs[r];
                for (int& ray = next_ray[r]; ray < run.count; ray += kLanes) {
                    const float* edges = rays.edges + run.offset + ray;
                    const float place = bands[r].origin[middle] + bands[r].scale[middle] * *edges;
                    if (place >= front && front < length) break;
                    const int lanes = least(kLanes, run.count - ray);
                    int first = start, last = least(start + kSteps, lines);
                    clip_lines(run, edges[0], edges[lanes], length, first, last);
                    if (first >= last) continue;
                    const float scale = most(scale_at(run, first), scale_at(run, last - 1));
                    const int taps = cells(scale * run.widest) + 1;
                    const int reach = cells(scale * (edges[lanes - 1] - edges[0]));
                    float* sums = totals + (size_t(r) * chunks * kLanes + ray) * Slices;
                    with_variant(variant_for(reach, taps), [&](auto size, auto fixed_taps) {
                        walk<Slices, kDeep<Slices> ? 0 : size.value, fixed_taps.value>(
                            image.line(axis, first), image.line_step[axis], bands[r], first - start,
                            last - start, edges, taps, sums);
                    });
                }
            }
    }
}

template <int Slices>
void unpack(const Rays& rays, const Run& run, const Sizes& size, const float* totals, float* out) {
    for (int s = 0; s < Slices; ++s) {
        float* row = out + (size_t(run.view) * size.rows + s) * size.columns + run.column;
        for (int ray = 0; ray < run.count; ++ray) {
            const int lane = ray % kLanes;
            row[ray * run.column_step] =
                totals[(ray - lane) * Slices + sum_index<Slices>(s, lane)] *
                rays.gains[run.offset + ray];
        }
    }
}

// Hands out neighbouring runs of one axis, fewer towards the end so that threads finish together.
// Each task reads the whole image, so none is made smaller than the threads need.
struct RunQueue {
    const int split, count, threads;
    int next = 0;

    bool take(int& first, int& last) {
#pragma omp critical(run_queue)
        {
            const int fewest = least(kRunsPerTask / 2, blocks(count, 4 * threads));
            const int size = least(kRunsPerTask, most(fewest, blocks(count - next, 2 * threads)));
            first = next, next = last = least(first + size, first < split ? split : count);
        }
        return first < last;
    }
};

}  // namespace

void slice_forward(const Rays& rays, const Sizes& size, const float* volume, float* projections) {
    const int group = least(size.slices, kMostSlices), chunks = blocks(size.columns, kLanes);
    size_t floats = 0;
    for_slice_groups(size.slices, [&](auto slices, int) {
        floats = most(floats, Image<slices.value>(size, nullptr).floats);
    });
    const Scratch memory(floats);
    const size_t per_thread = size_t(kRunsPerTask) * chunks * kLanes * group;
    const Scratch all_totals(per_thread * size.threads);

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
        const size_t per_run = size_t(chunks) * kLanes * Slices;
        const Image<Slices> image(size, memory.data);
        RunQueue queue = {first_run_of_axis_1(rays), rays.run_count, size.threads};
#pragma omp parallel num_threads(size.threads)
        {
            image.fill(volume + size_t(first_slice) * size.ny * size.nx);
            float* totals = all_totals.data + per_thread * thread_number();
            for (int first, last; queue.take(first, last);) {
                const Run* runs = rays.runs + first;
                const int count = last - first;
                clear(totals, count * per_run);
                trace<Slices>(rays, runs, count, image, totals, chunks);
                for (int r = 0; r < count; ++r)
                    unpack<Slices>(rays, runs[r], size, totals + r * per_run,
                                   projections + size_t(first_slice) * size.columns);
            }
        }
    });
}

}  // namespace ISA
