// Parallel and fan beam, adjoint: each voxel gathers the rays that overlap it, with the very
// weights of slice_forward.cpp.
#include "boxes.h"
#include "patches.h"

namespace ISA {
namespace {

constexpr int kRunsPerPass = 16;

// A run that meets a tile, and what the inner loop needs of it.
struct Visit {
    Run run;
    float lowest, highest;
    int length, taps, before;
};

template <int Slices, int Size, int Taps>
void collect(const Tile<Slices>& tile, const Visit* visits, int count, const Rays& rays,
             const float* values, size_t stride) {
    const float per_radian = rays.columns_per_radian;
    tile.for_patches([&](Vec x, Vec y, Vec* sums) __attribute__((always_inline)) {
        for (const Visit* visit = visits; visit < visits + count; ++visit) {
            const Run& run = visit->run;
            const Crossing crossing(run, run.axis ? x : y, visit->length);
            const Vec inverse = crossing.inverse_scale();
            Vec low = run.axis ? y : x;
            const Vec high = low + 1.0f;

            // The ray on the voxel's low side: -1 or `count` where that is beside the run.
            const Vec edge = clamp(fma(low - crossing.origin, inverse, splat(-run.middle)),
                                   visit->lowest, visit->highest);
            const Vec rise = edge * run.index_gain, base = fma(edge, run.index_bend, 1.0f);
            const Vec turn = per_radian != 0 ? angle_of(rise, base) * per_radian : rise / base;
            const Ints past_ray = truncate(turn + (0.5f * run.count + 1));

            const float* edges = rays.edges + run.offset;
            const float* rows = values + run.offset - 1;
            if constexpr (Size == 0) {
                const Vec least_end = low;
                for (int tap = 0; tap < visit->taps; ++tap) {
                    const Ints at = truncate(clamp(to_float(past_ray + tap), 0, run.count + 1));
                    const Vec meets = fma(gather(edges, at), crossing.scale, crossing.origin);
                    const Vec end = min(max(meets, least_end), high), weight = (end - low) * inverse;
                    low = end;
                    UNROLL for (int s = 0; s < Slices; ++s)
                        sums[s] = fma(weight, gather(rows + s * stride, at), sums[s]);
                }
            } else {
                const int start = past_ray[0] - visit->before;
                const Window<Size> edge_window(edges + start);
                Vec weight[Taps];
                Ints at[Taps];
                UNROLL for (int tap = 0; tap < Taps; ++tap) {
                    at[tap] = past_ray - start + tap;
                    Vec end = high;
                    if (tap + 1 < Taps)
                        end = min(fma(edge_window[at[tap]], crossing.scale, crossing.origin), high);
                    if (tap == 0) end = max(end, low);
                    weight[tap] = (end - low) * inverse;
                    low = end;
                }
                UNROLL for (int s = 0; s < Slices; ++s) {
                    const Window<Size> window(rows + s * stride + start);
                    UNROLL for (int tap = 0; tap < Taps; ++tap)
                        sums[s] = fma(weight[tap], window[at[tap]], sums[s]);
                }
            }
        }
    });
}

// Fills in `visit` and gives its variant, or -1 where the run misses the tile.
template <int Slices>
int plan_visit(const Rays& rays, const Run& run, const Sizes& size, const Tile<Slices>& tile,
               Visit& visit) {
    const int length = run.axis ? size.ny : size.nx;
    const int start = run.axis ? tile.y0 : tile.x0, width = run.axis ? tile.ny : tile.nx;
    const int top = run.axis ? tile.x0 : tile.y0, bottom = top + (run.axis ? tile.nx : tile.ny);
    const float low_edge = rays.edges[run.offset], high_edge = rays.edges[run.offset + run.count];
    const auto meets = [&](float edge, int line) {
        return 0.5f * length + run.slope * (line - run.reference) + scale_at(run, line) * edge;
    };
    if (most(meets(high_edge, top), meets(high_edge, bottom)) < start - 1 ||
        least(meets(low_edge, top), meets(low_edge, bottom)) > start + width + 1)
        return -1;
    const float scale = least(scale_at(run, top), scale_at(run, bottom + kPatchX));
    const float rays_per_voxel = 1 / (most(scale, kLeastScale) * run.narrowest);
    const int before = cells(kPatchRadius * (1 + run.steepest) * rays_per_voxel + 0.01f);
    visit = {run,
             low_edge - run.middle - 0.5f * run.narrowest,
             high_edge - run.middle + 0.5f * run.narrowest,
             length,
             least(cells(rays_per_voxel), run.count) + 1,
             before};
    return variant_for(2 * before, visit.taps);
}

template <int Slices>
void fill_tile(const Rays& rays, const Sizes& size, const Tile<Slices>& tile, const float* values,
               size_t stride) {
    Visit waiting[kVariants][kRunsPerPass];
    int counts[kVariants] = {};
    const auto flush = [&](int variant) {
        with_variant(variant, [&](auto window, auto taps) {
            collect<Slices, window.value, taps.value>(tile, waiting[variant], counts[variant], rays,
                                                      values, stride);
        });
        counts[variant] = 0;
    };
    for (int r = 0; r < rays.run_count; ++r) {
        Visit visit;
        const int variant = plan_visit(rays, rays.runs[r], size, tile, visit);
        if (variant < 0) continue;
        waiting[variant][counts[variant]++] = visit;
        if (counts[variant] == kRunsPerPass) flush(variant);
    }
    for (int variant = 0; variant < kVariants; ++variant)
        if (counts[variant]) flush(variant);
}

// One row's readings times the gains, laid out like the edges, with zeros between the runs.
void weigh(const Rays& rays, int r, const float* row, float* values) {
    const Run& run = rays.runs[r];
    const float* __restrict gains = rays.gains + run.offset;
    const float* __restrict from = row + run.column;
    float* __restrict to = values + run.offset;
    if (run.column_step > 0)
        for (int ray = 0; ray < run.count; ++ray) to[ray] = gains[ray] * from[ray];
    else
        for (int ray = 0; ray < run.count; ++ray) to[ray] = gains[ray] * from[-ray];
    const size_t next = r + 1 < rays.run_count ? rays.runs[r + 1].offset : rays.entries;
    clear(to + run.count, next - run.offset - run.count);
    if (r == 0) clear(values, run.offset);
}

}  // namespace

void slice_adjoint(const Rays& rays, const Sizes& size, const float* projections, float* volume) {
    const int group = least(size.slices, 8);
    const size_t stride = (rays.entries + 1023) / 1024 * 1024 + 128;
    const Scratch values(stride * group), tiles(size_t(size.threads) * kTile * kTile * group);

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
#pragma omp parallel num_threads(size.threads)
        {
#pragma omp for
            for (int r = 0; r < rays.run_count; ++r)
                for (int s = 0; s < Slices; ++s) {
                    const size_t row = size_t(rays.runs[r].view) * size.rows + first_slice + s;
                    weigh(rays, r, projections + row * size.columns, values.data + s * stride);
                }
            float* memory = tiles.data + size_t(thread_number()) * kTile * kTile * Slices;
#pragma omp for schedule(dynamic)
            for (int number = 0; number < Tile<Slices>::count(size); ++number) {
                const Tile<Slices> tile(size, number, memory);
                fill_tile(rays, size, tile, values.data, stride);
                tile.add_to(volume + size_t(first_slice) * size.ny * size.nx, size);
            }
        }
    });
}

}  // namespace ISA
