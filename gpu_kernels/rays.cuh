// The distance-driven model on the tables of projection/rays.py, which explains the fields.
// Forward and adjoint both gather, so they need no atomics, and give the same bits every time.

struct Run {
    int view, axis, column, column_step, count, offset;
    float reference, slope, spread;
    float middle, index_gain, index_bend;
    float narrowest, widest, steepest, source_slice;
};

// Slices or rows that one thread computes, sharing the weights within the plane.
constexpr int kGroup = 4;
// A line whose scale is below this lies behind the source.
constexpr float kLeastScale = 1e-6f;

// A ray's edge k meets a line of voxels at origin + scale * k.
struct Crossing {
    float origin, scale;
    __device__ Crossing(const Run& run, int line, int length) {
        const float distance = line - run.reference;
        origin = fmaf(distance, run.slope, 0.5f * length);
        scale = fmaf(distance, run.spread, 1.0f);
    }
    __device__ float at(float edge) const { return fmaf(edge, scale, origin); }
};

__device__ inline int floor_within(float value, int low, int high) {
    return int(floorf(fminf(fmaxf(value, float(low)), float(high))));
}

// Calls visit(line, cell, weight, scale) for each voxel of a slice that a ray overlaps.
template <class Visit>
__device__ inline void for_voxels(const Run& run, float low_edge, float high_edge, int lines,
                                  int length, Visit visit) {
    for (int line = 0; line < lines; ++line) {
        const Crossing crossing(run, line, length);
        float low = fmaxf(crossing.at(low_edge), 0.0f);
        const float high = fminf(crossing.at(high_edge), float(length));
        if (low >= high || crossing.scale <= kLeastScale) continue;
        const float inverse = 1.0f / crossing.scale;
        for (int cell = int(low); low < high; ++cell) {
            const float end = fminf(float(cell + 1), high);
            visit(line, cell, (end - low) * inverse, crossing.scale);
            low = end;
        }
    }
}

// Calls visit(ray, weight, scale) for each ray of a run that overlaps the voxel (x, y).
template <class Visit>
__device__ inline void for_rays(const Run& run, const float* __restrict__ edges, int x, int y,
                                int nx, int ny, float columns_per_radian, Visit visit) {
    const Crossing crossing(run, run.axis ? x : y, run.axis ? ny : nx);
    if (crossing.scale <= kLeastScale) return;
    const float cell = run.axis ? y : x, inverse = 1.0f / crossing.scale;
    edges += run.offset;
    float low = fmaxf(cell, crossing.at(edges[0]));
    const float high = fminf(cell + 1, crossing.at(edges[run.count]));
    if (low >= high) return;
    const float edge = fmaf(low - crossing.origin, inverse, -run.middle);
    float turn = edge * run.index_gain / fmaf(edge, run.index_bend, 1.0f);
    if (columns_per_radian != 0) turn = atanf(turn) * columns_per_radian;
    // Starting a little early costs a ray without weight; starting late would lose one.
    int ray = floor_within(turn + 0.5f * run.count - 0.01f, 0, run.count - 1);
    for (; low < high && ray < run.count; ++ray) {
        const float end = fminf(crossing.at(edges[ray + 1]), high);
        if (end <= low) continue;
        visit(ray, (end - low) * inverse, crossing.scale);
        low = end;
    }
}

// Threads along x are the rays of one run after another, `pitch` to a run.
struct RayThread {
    int run, ray;
    __device__ explicit RayThread(int pitch) {
        const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x;
        run = int(index / pitch), ray = int(index % pitch);
    }
};

// Writes a ray's sums to the detector rows from `first` on.
__device__ inline void store_readings(float* __restrict__ projections, const Run& run, int ray,
                                      int first, int rows, int columns, const float (&sums)[kGroup],
                                      float gain) {
    float* out = projections + ((long long)run.view * rows + first) * columns + run.column +
                 ray * run.column_step;
#pragma unroll
    for (int r = 0; r < kGroup; ++r)
        if (first + r < rows) out[(long long)r * columns] = sums[r] * gain;
}

// Writes a voxel's sums to the slices from `first` on.
__device__ inline void store_voxels(float* __restrict__ volume, int x, int y, int first, int slices,
                                    int ny, int nx, const float (&sums)[kGroup]) {
#pragma unroll
    for (int s = 0; s < kGroup; ++s)
        if (first + s < slices) volume[((long long)(first + s) * ny + y) * nx + x] = sums[s];
}
