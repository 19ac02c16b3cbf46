// The distance-driven model on the tables of projection/rays.py, which explains the fields.
// Forward and adjoint both gather, so they need no atomics, and give the same bits every time.
// One launch takes the runs of one axis. benchmarks/gpu_instructions.py knows the loops' nesting.
#include "copies.cuh"

struct alignas(16) Run {
    int view, axis, column, column_step, count, offset;
    float reference, slope, spread;
    float middle, index_gain, index_bend;
    float narrowest, widest, steepest, source_slice;
    // Added by projection/cuda/tuned_pair.py.
    float first_edge, last_edge, lead;
    int last_entry;
};

// A line whose scale is below this lies behind the source.
constexpr float kLeastScale = 1e-6f;
constexpr int kWarp = 32, kTaps = kAfter;
// A ray up to this wide overlaps at most kTaps voxels, however its edges are rounded.
constexpr float kNarrow = kTaps - 1.01f;

// A ray's edge k meets a line of voxels at origin + scale * k.
struct Crossing {
    float origin, scale;
    __device__ Crossing(const Run& run, float line, float length) {
        const float distance = line - run.reference;
        origin = fmaf(distance, run.slope, 0.5f * length);
        scale = fmaf(distance, run.spread, 1.0f);
    }
    __device__ float at(float edge) const { return fmaf(edge, scale, origin); }
    __device__ float inverse() const { return __fdividef(1.0f, scale); }
};

// Threads along x are the rays of one run after another. `pitch` of them, whole warps, to a run.
struct RayThread {
    int run, ray;
    __device__ explicit RayThread(int pitch) {
        const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
        run = int(index / pitch), ray = int(index % pitch);
    }
};

// The lines in front of the source on which a ray's warp touches a voxel. A warp keeps in step, so
// that it reads one stretch of one line.
struct Lines {
    int first, last;
    __device__ Lines(const Run& run, const float* __restrict__ edges, int ray, int lines,
                     float length)
        : first(0), last(lines) {
        const int lead = ray / kWarp * kWarp;
        const float low = edges[run.offset + lead];
        const float high = edges[run.offset + min(lead + kWarp, run.count)];
        keep(run, 0.5f * length + high, fmaf(run.spread, high, run.slope));
        keep(run, 0.5f * length - low, -fmaf(run.spread, low, run.slope));
        keep(run, 1 - kLeastScale, run.spread);
#pragma unroll
        for (int spare = 0; spare < 2; ++spare) {
            first += Crossing(run, first, length).scale <= kLeastScale;
            last -= Crossing(run, last - 1, length).scale <= kLeastScale;
        }
    }
    // Keeps the lines on which every ray is narrow. The rest lie on one side of them.
    __device__ void keep_narrow(const Run& run) {
        const float room = __fdividef(kNarrow, run.widest) - 1;
        const float limit = run.reference + __fdividef(room, run.spread);
        if (run.spread > 0) last = floor_within(limit, first, max(first, last));
        if (run.spread < 0) first = floor_within(limit + 1, first, max(first, last));
        if (run.spread == 0 && room < 0) last = first;
    }
    // Keeps the lines where value + rate * (line - reference) > 0, and at most two more.
    __device__ void keep(const Run& run, float value, float rate) {
        const float zero = run.reference - __fdividef(value, rate);
        if (rate > 0) first = max(first, floor_within(zero, -1, last));
        if (rate < 0) last = min(last, floor_within(zero, -2, last) + 2);
    }
};

// Calls visit(cell, weights) for the voxels of a padded line that a ray overlaps, kTaps at a time:
// once, if the ray is narrow. The weights are lengths along the line.
template <bool Narrow, class Visit>
__device__ inline void for_voxels(const Crossing& crossing, float low_edge, float high_edge,
                                  float length, Visit visit) {
    float low = fminf(fmaxf(crossing.at(low_edge), -kBefore), length);
    const float high = fminf(crossing.at(high_edge), length);
    int cell = __float2int_rd(low);
    float edge = cell;
#pragma unroll 1
    do {
        float weights[kTaps];
#pragma unroll
        for (int tap = 0; tap < kTaps; ++tap) {
            const float end =
                Narrow && tap + 1 == kTaps ? high : fminf(edge + float(tap + 1), high);
            weights[tap] = end - low, low = end;
        }
        visit(cell, weights);
        cell += kTaps, edge = low;
    } while (!Narrow && low < high);
}

// a * b + c, held between 0 and 1. The compiler makes two instructions of the portable form.
__device__ inline float saturated(float a, float b, float c) {
#ifdef __CUDA_ARCH__
    float result;
    asm("fma.rn.ftz.sat.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(a), "f"(b), "f"(c));
    return result;
#else
    return __saturatef(fmaf(a, b, c));
#endif
}

// The rays of a run that overlap `Cells` voxels of a line, from `cell` on.
template <int Cells, bool Curved>
struct RaysOver {
    const Crossing crossing;
    const float inverse;
    float origins[Cells];  // of the crossing, from each voxel's start

    __device__ RaysOver(const Run& run, float line, float cell, float length)
        : crossing(run, line, length), inverse(crossing.inverse()) {
#pragma unroll
        for (int c = 0; c < Cells; ++c) origins[c] = crossing.origin - (cell + c);
    }
    // How much of a voxel lies before an edge.
    __device__ float before(float edge, int c) const {
        return saturated(edge, crossing.scale, origins[c]);
    }
    __device__ bool any(const Run& run) const {
        return (before(run.last_edge, 0) > 0) & (before(run.first_edge, Cells - 1) < 1) &
               (crossing.scale > kLeastScale);
    }

    // Calls visit(entry, weights) for each, `Rays` at a time, which may be 1 or 2: the entry past
    // a run's last ray reads zero. The weights are lengths along the line.
    template <int Rays, class Visit>
    __device__ void for_each(const Run& run, const float* __restrict__ edges,
                             float columns_per_radian, Visit visit) const {
        const float aside = fmaxf(-origins[0] * inverse, run.first_edge) - run.middle;
        float turn = __fdividef(aside * run.index_gain, fmaf(aside, run.index_bend, 1.0f));
        if (Curved) turn = atanf(turn) * columns_per_radian;
        // Starting a little early costs a ray without weight; starting late would lose one.
        int entry = min(run.offset + max(__float2int_rd(turn + run.lead), 0), run.last_entry);
        float covered[Cells];
#pragma unroll
        for (int c = 0; c < Cells; ++c) covered[c] = before(edges[entry], c);
#pragma unroll 1
        do {
#pragma unroll
            for (int i = 0; i < Rays; ++i) {
                float weights[Cells];
#pragma unroll
                for (int c = 0; c < Cells; ++c) {
                    const float now = before((edges + entry)[i + 1], c);
                    weights[c] = now - covered[c], covered[c] = now;
                }
                visit((long long)entry + i, weights);
            }
            entry += Rays;
        } while ((covered[Cells - 1] < 1) & (entry <= run.last_entry));
    }
};

// Where a thread of an adjoint stands. A warp spans lines, which a few rays cross together.
template <int Cells, int Slices>
struct VoxelThread {
    const int line = blockIdx.x * blockDim.x + threadIdx.x;
    const int cell = (blockIdx.y * blockDim.y + threadIdx.y) * Cells, slice = blockIdx.z * Slices;

    __device__ void add_to(float* __restrict__ volume, const Sums<Slices> (&sums)[Cells], int axis,
                           int slices, int lines, int length) const {
        const long long plane = (long long)lines * length, step = axis ? lines : 1;
        volume += slice * plane + (long long)line * (axis ? 1 : length) + cell * step;
#pragma unroll
        for (int s = 0; s < Slices; ++s)
#pragma unroll
            for (int c = 0; c < Cells; ++c)
                if (slice + s < slices && cell + c < length)
                    volume[s * plane + c * step] += sums[c].of[s];
    }
};
