// Parallel and fan beam, forward: neighbouring rays fill the lanes and walk down the lines.
#include "boxes.h"

namespace ISA {
namespace {

constexpr int kRunsPerTask = 16;
constexpr int kMostLines = 128;

// A group of slices as padded lines [line][slice][cell]: rows for axis 0, columns for axis 1.
struct Lines {
    int count, length, stride;
    Scratch memory;
    Lines(int count, int length, int slices)
        : count(count), length(length), stride(odd_stride(length + kMargin)),
          memory(size_t(count) * slices * stride + kMargin) {
        clear(memory.data, kMargin);
    }
    float* at(size_t line) const { return memory.data + kMargin + line * stride; }
};

struct Band {
    float origin[kMostLines], scale[kMostLines], inverse[kMostLines];
};

template <int Slices>
void pack(const float* volume, const Sizes& size, const Lines& lines, int axis) {
#pragma omp for nowait
    for (int first = 0; first < lines.count; first += 32) {
        const int count = least(32, lines.count - first);
        for (int s = 0; s < Slices; ++s) {
            const float* slice = volume + size_t(s) * size.ny * size.nx;
            if (axis == 1)
                transpose(slice + first, size.nx, lines.at(first * Slices + s),
                          Slices * lines.stride, size.ny, count);
            for (int line = first; line < first + count; ++line) {
                float* to = lines.at(line * Slices + s);
                if (axis == 0) memcpy(to, slice + size_t(line) * size.nx, size.nx * sizeof(float));
                clear(to + lines.length, lines.stride - lines.length);
            }
        }
    }
}

template <int Slices, int Size, int Taps>
void walk(const Lines& lines, const Band& band, int band_start, int first, int last,
          const float* edges, int taps, float* totals) {
    const Vec low = load(edges), high = load(edges + 1);
    const size_t stride = lines.stride;
    const int length = lines.length;
    const float* cells = lines.at(first * Slices);
    Vec sums[Slices];
    UNROLL for (int s = 0; s < Slices; ++s) sums[s] = load(totals + s * kLanes);
    for (int i = first - band_start; i < last - band_start; ++i, cells += Slices * stride)
        add_integrals<Slices, Size, Taps>(sums, cells, stride, length,
                                          fma(low, band.scale[i], band.origin[i]),
                                          fma(high, band.scale[i], band.origin[i]),
                                          splat(band.inverse[i]), taps);
    UNROLL for (int s = 0; s < Slices; ++s) store(totals + s * kLanes, sums[s]);
}

// A band of lines stays in cache while neighbouring views pass through it.
template <int Slices>
void trace(const Rays& rays, const Run* runs, int count, const Lines& lines, float* totals,
           int chunks) {
    constexpr int kLines = kMostLines / Slices;
    Band bands[kRunsPerTask];
    for (int start = 0; start < lines.count; start += kLines) {
        for (int r = 0; r < count; ++r)
            for (int i = 0; i < kLines; i += kLanes) {
                const Crossing crossing(runs[r], lane_numbers() + float(start + i), lines.length);
                store(bands[r].origin + i, crossing.origin);
                store(bands[r].scale + i, crossing.scale);
                store(bands[r].inverse + i, crossing.inverse_scale());
            }
        for (int chunk = 0; chunk < chunks; ++chunk)
            for (int r = 0; r < count; ++r) {
                const Run& run = runs[r];
                const int ray = chunk * kLanes, lanes = least(kLanes, run.count - ray);
                if (lanes <= 0) continue;
                const float* edges = rays.edges + run.offset + ray;
                int first = start, last = least(start + kLines, lines.count);
                clip_lines(run, edges[0], edges[lanes], lines.length, first, last);
                if (first >= last) continue;
                const float scale = most(scale_at(run, first), scale_at(run, last - 1));
                const int taps = cells(scale * run.widest) + 1;
                const int reach = cells(scale * (edges[lanes - 1] - edges[0]));
                float* sums = totals + (size_t(r) * chunks + chunk) * Slices * kLanes;
                with_variant(variant_for(reach, taps), [&](auto size, auto fixed_taps) {
                    walk<Slices, size.value, fixed_taps.value>(lines, bands[r], start, first, last,
                                                               edges, taps, sums);
                });
            }
    }
}

template <int Slices>
void unpack(const Rays& rays, const Run& run, const Sizes& size, const float* totals, float* out) {
    for (int s = 0; s < Slices; ++s) {
        float* row = out + (size_t(run.view) * size.rows + s) * size.columns + run.column;
        for (int ray = 0; ray < run.count; ray += kLanes) {
            const Vec values =
                load(totals + ray * Slices + s * kLanes) * load(rays.gains + run.offset + ray);
            for (int lane = 0; lane < least(kLanes, run.count - ray); ++lane)
                row[(ray + lane) * run.column_step] = values[lane];
        }
    }
}

}  // namespace

void slice_forward(const Rays& rays, const Sizes& size, const float* volume, float* projections) {
    const int group = least(size.slices, 8), chunks = blocks(size.columns, kLanes);
    const Lines lines[2] = {{size.ny, size.nx, group}, {size.nx, size.ny, group}};
    const RunBlocks tasks(rays, least(kRunsPerTask, 1 + rays.run_count / (4 * size.threads)));
    const size_t per_thread = size_t(tasks.size) * chunks * kLanes * group;
    const Scratch all_totals(per_thread * size.threads);

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
        const size_t per_run = size_t(chunks) * kLanes * Slices;
#pragma omp parallel num_threads(size.threads)
        {
            const float* from = volume + size_t(first_slice) * size.ny * size.nx;
            if (tasks.split > 0) pack<Slices>(from, size, lines[0], 0);
            if (tasks.split < tasks.count) pack<Slices>(from, size, lines[1], 1);
#pragma omp barrier
            float* totals = all_totals.data + per_thread * thread_number();
#pragma omp for schedule(dynamic)
            for (int task = 0; task < tasks.total(); ++task) {
                const Run* runs = rays.runs + tasks.first(task);
                const int count = tasks.last(task) - tasks.first(task);
                clear(totals, count * per_run);
                trace<Slices>(rays, runs, count, lines[runs->axis], totals, chunks);
                for (int r = 0; r < count; ++r)
                    unpack<Slices>(rays, runs[r], size, totals + r * per_run,
                                   projections + size_t(first_slice) * size.columns);
            }
        }
    });
}

}  // namespace ISA
