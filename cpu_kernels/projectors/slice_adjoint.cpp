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
    float lowest, highest, half_length, middle_cell;
    int taps, before;
};

template <int Slices, int Size, int Taps>
void collect(const Tile<Slices>& tile, const Visit* visits, int count, const Rays& rays,
             const float* values, size_t stride) {
    const float per_radian = rays.columns_per_radian;
    if (kDeep<Slices>) stride = Slices;  // a constant, for the compiler
    tile.for_patches([&](Vec x, Vec y, Vec* sums) __attribute__((always_inline)) {
        for (const Visit* visit = visits; visit < visits + count; ++visit) {
            const Run& run = visit->run;
            const Crossing crossing(run, run.axis ? x : y, visit->half_length);
            const bool parallel = run.spread == 0;  // spares two divisions
            const Vec inverse = parallel ? splat(1) : crossing.inverse_scale();
            Vec low = run.axis ? y : x;
            const Vec high = low + 1.0f;

            // The ray on the voxel's low side: -1 or `count` where that is beside the run.
            const Vec edge = clamp(fma(low - crossing.origin, inverse, splat(-run.middle)),
                                   visit->lowest, visit->highest);
            const Vec rise = edge * run.index_gain, base = fma(edge, run.index_bend, 1.0f);
            const Vec turn = parallel          ? rise
                             : per_radian == 0 ? rise / base
                                               : angle_of(rise, base) * per_radian;
            const Ints past_ray = truncate(turn + visit->middle_cell);

            // Cell 0 of this line is the empty ray before the run.
            const Line line = {values + (run.offset - 1) * (kDeep<Slices> ? stride : 1),
                               ptrdiff_t(stride), run.count + 1};
            const float* edges = rays.edges + run.offset;
            if constexpr (Taps == 0) {
                for (int tap = 0; tap < visit->taps; ++tap) {
                    const Ints at = clamp(past_ray + tap, 0, line.length);
                    const Vec meets = fma(gather(edges, at), crossing.scale, crossing.origin);
                    const Vec end = max(min(meets, high), low), weight = (end - low) * inverse;
                    add_taps<Slices, 0, 1>(sums, line, at, 0, &weight);
                    low = end;
                }
            } else {
                const Neighbours<Size> ends(edges + past_ray[0] - visit->before,
                                            past_ray - past_ray[0] + visit->before);
                Vec weights[Taps];
                UNROLL for (int tap = 0; tap < Taps; ++tap) {
                    Vec end = high;
                    if (tap + 1 < Taps) end = min(fma(ends[tap], crossing.scale, crossing.origin), high);
                    if (tap == 0) end = max(end, low);
                    weights[tap] = (end - low) * inverse;
                    low = end;
                }
                add_taps<Slices, Size, Taps>(sums, line, past_ray, visit->before, weights);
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
    const float reach = run.axis ? kReachY + kReachX * run.steepest : kReachX + kReachY * run.steepest;
    const int before = cells(reach * rays_per_voxel + 0.01f);
    visit = {run,
             low_edge - run.middle - 0.5f * run.narrowest,
             high_edge - run.middle + 0.5f * run.narrowest,
             0.5f * length,
             0.5f * run.count + 1,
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

// A run's readings times the gains, laid out like the edges, with zeros between the runs.
template <int Slices>
void weigh(const Rays& rays, int r, const float* projections, const Sizes& size, float* values,
           size_t stride) {
    const Run& run = rays.runs[r];
    const float* view = projections + size_t(run.view) * size.rows * size.columns + run.column;
    constexpr int kRays = 128;
    for (int first = 0; first < run.count; first += kRays) {
        const int count = least(kRays, run.count - first);
        const float* gains = rays.gains + run.offset + first;
        float weighed[Slices][kRays];
        for (int s = 0; s < Slices; ++s) {
            const float* from = view + size_t(s) * size.columns + first * run.column_step;
            if (run.column_step > 0)
                for (int ray = 0; ray < count; ++ray) weighed[s][ray] = gains[ray] * from[ray];
            else
                for (int ray = 0; ray < count; ++ray) weighed[s][ray] = gains[ray] * from[-ray];
        }
        const size_t cell = run.offset + first;
        interleave<Slices>(weighed[0], kRays, count, values + cell * (kDeep<Slices> ? stride : 1), stride);
    }
    const size_t end = run.offset + run.count;
    const size_t next = r + 1 < rays.run_count ? rays.runs[r + 1].offset : rays.entries;
    clear_cells<Slices>(values, stride, end, next - end);
    if (r == 0) clear_cells<Slices>(values, stride, 0, run.offset);
}

}  // namespace

void slice_adjoint(const Rays& rays, const Sizes& size, const float* projections, float* volume) {
    const int group = least(size.slices, kMostSlices);
    const size_t per_slice = (rays.entries + 1023) / 1024 * 1024 + 128;
    const Scratch values(per_slice * group), tiles(size_t(size.threads) * kTile * kTile * group);

    for_slice_groups(size.slices, [&](auto slices, int first_slice) {
        constexpr int Slices = slices.value;
        const size_t stride = kDeep<Slices> ? Slices : per_slice;
#pragma omp parallel num_threads(size.threads)
        {
#pragma omp for
            for (int r = 0; r < rays.run_count; ++r)
                weigh<Slices>(rays, r, projections + size_t(first_slice) * size.columns, size,
                              values.data, stride);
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
