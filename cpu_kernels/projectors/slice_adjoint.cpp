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

// How a run crosses the lines of one row of patches.
struct Passage {
    Vec origin, scale, inverse, edge_of_cell_0;
};

// All visits have one axis.
template <int Slices, int Size, int Taps>
void collect(const Tile<Slices>& tile, const Visit* visits, int count, const Rays& rays,
             const float* values, size_t stride) {
    const float per_radian = rays.columns_per_radian;
    const bool parallel = visits->run.spread == 0;
    if (kDeep<Slices>) stride = Slices;  // a constant, for the compiler
    Passage passages[kRunsPerPass];
    Ints past_rays[kRunsPerPass];
    Steps<Slices, Size, Taps ? Taps : 1> steps;

    const auto cross = [&](Vec line) __attribute__((always_inline)) {
        for (int v = 0; v < count; ++v) {
            const Crossing crossing(visits[v].run, line, visits[v].half_length);
            const Vec inverse = crossing.inverse_scale();
            passages[v] = {crossing.origin, crossing.scale, inverse,
                           -crossing.origin * inverse - visits[v].run.middle};
        }
    };
    const auto gather_rays = [&](Vec cell, float* sums) __attribute__((always_inline)) {
        // One past the ray on the voxel's low side, which beside the run is -1 or `count`.
        for (int v = 0; v < count; ++v) {
            const Visit& visit = visits[v];
            const Vec edge = clamp(fma(cell, passages[v].inverse, passages[v].edge_of_cell_0),
                                   visit.lowest, visit.highest);
            const Vec rise = edge * visit.run.index_gain, base = fma(edge, visit.run.index_bend, 1);
            const Vec turn = parallel          ? rise
                             : per_radian == 0 ? rise / base
                                               : angle_of(rise, base) * per_radian;
            past_rays[v] = truncate(turn + visit.middle_cell);
        }
        const Vec high = cell + 1.0f;
        for (int v = 0; v < count; ++v) {
            const Visit& visit = visits[v];
            const Passage& passage = passages[v];
            const float* edges = rays.edges + visit.run.offset;
            // Cell 0 of this line is the empty ray before the run.
            const Line line = {values + (visit.run.offset - 1) * (kDeep<Slices> ? stride : 1),
                               ptrdiff_t(stride), visit.run.count + 1};
            Vec low = cell;
            if constexpr (Taps == 0) {
                for (int tap = 0; tap < visit.taps; ++tap) {
                    const Ints at = clamp(past_rays[v] + tap, 0, line.length);
                    const Vec meets = fma(gather(edges, at), passage.scale, passage.origin);
                    const Vec end = max(min(meets, high), low);
                    add_tap<Slices>(sums, line, at, (end - low) * passage.inverse);
                    low = end;
                }
            } else {
                const int start = reinterpret_cast<const int*>(past_rays + v)[0] - visit.before;
                const Ints at = past_rays[v] - start;
                const Neighbours<Size> ends(edges + start, at);
                // The tables are padded, so these cells need no clamp.
                steps.from[v] = line.values + start * (kDeep<Slices> ? ptrdiff_t(stride) : 1);
                steps.cells[v] = at;
                UNROLL for (int tap = 0; tap < Taps; ++tap) {
                    Vec end = high;
                    if (tap + 1 < Taps)
                        end = min(fma(ends[tap], passage.scale, passage.origin), high);
                    if (tap == 0) end = max(end, low);
                    steps.weights[v][tap] = (end - low) * passage.inverse;
                    low = end;
                }
            }
        }
        if constexpr (Taps) steps.add_to(sums, count, stride);
    };
    tile.for_patches(visits->run.axis, cross, gather_rays);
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
    const float reach =
        run.axis ? kReachY + kReachX * run.steepest : kReachX + kReachY * run.steepest;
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
        if (variant >= 0) {
            waiting[variant][counts[variant]++] = visit;
            if (counts[variant] == kRunsPerPass) flush(variant);
        }
        if (r + 1 == rays.run_count || rays.runs[r + 1].axis != rays.runs[r].axis)
            for (int rest = 0; rest < kVariants; ++rest)
                if (counts[rest]) flush(rest);
    }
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
        interleave<Slices>(weighed[0], kRays, count, values + cell * (kDeep<Slices> ? stride : 1),
                           stride);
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
