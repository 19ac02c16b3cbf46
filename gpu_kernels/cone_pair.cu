// Cone beam, forward and adjoint, from the copies of copies.cu. Row edge e of a ray lies at slice
// edge start + e * rise.
#include "rays.cuh"

// Rows or slices that one thread computes, sharing the weights within the plane.
constexpr int kGroup = 8, kCells = 4;

// Adds to each sum the integral of a step function over one of kGroup boxes, which follow each
// other from `start` on. Steps lie `stride` bytes apart, and each is fetched once.
template <class Fetch>
__device__ inline void integrate(const float* __restrict__ steps, long long stride, float count,
                                 float start, float width, float (&sums)[kGroup], Fetch fetch) {
    float low = fminf(fmaxf(start, 0.0f), count), edge = fminf(floorf(low), count - 1);
    const char* step = reinterpret_cast<const char*>(steps) + int(edge) * stride;
    float value = fetch(reinterpret_cast<const float*>(step));
    edge += 1.0f;
#pragma unroll
    for (int box = 0; box < kGroup; ++box) {
        const float high = fminf(fmaxf(fmaf(box + 1, width, start), 0.0f), count);
#pragma unroll 1
        for (; edge < high; low = edge, edge += 1.0f) {
            sums[box] = fmaf(edge - low, value, sums[box]);
            value = fetch(reinterpret_cast<const float*>(step += stride));
        }
        sums[box] = fmaf(high - low, value, sums[box]), low = high;
    }
}

// One thread a detector column and group of rows.
extern "C" __global__ void cone_forward(
    const float* __restrict__ copy, float* __restrict__ projections, const Run* __restrict__ runs,
    const float* __restrict__ edges, const float* __restrict__ gains,
    const float* __restrict__ rises, const float* __restrict__ obliquity, float source_row,
    int run_count, int pitch, int slices, int lines, int length, int rows, int columns) {
    const RayThread thread(pitch);
    if (thread.run >= run_count) return;
    const Run run = runs[thread.run];
    if (thread.ray >= run.count) return;

    const int entry = run.offset + thread.ray, first = blockIdx.y * kGroup;
    const int padded = kBefore + length + kAfter;
    const Lines touched(run, edges, thread.ray, lines, length);
    const float low = edges[entry], high = edges[entry + 1], unit_rise = rises[entry];
    float sums[kGroup] = {};
    int offset = touched.first * padded + kBefore;
#pragma unroll 1
    for (float line = touched.first; line < touched.last; line += 1.0f, offset += padded) {
        const Crossing crossing(run, line, length);
        const float rise = crossing.scale * unit_rise;
        const float start = fmaf(first - source_row, rise, run.source_slice);
        if (start >= slices || fmaf(kGroup, rise, start) <= 0) continue;
        const float inverse = crossing.inverse(), share = inverse * inverse;
        for_voxels<false>(crossing, low, high, length, [&](int cell, const float* weights) {
            const float a = weights[0] * share, b = weights[1] * share, c = weights[2] * share;
            integrate(copy + (offset + cell), 4LL * lines * padded, slices, start, rise, sums,
                      [&](const float* at) { return fmaf(a, at[0], fmaf(b, at[1], c * at[2])); });
        });
    }
    const float gain = __fdividef(gains[entry], unit_rise);
    const long long pixel = (long long)first * columns + run.column + thread.ray * run.column_step;
    projections += (long long)run.view * rows * columns + pixel, obliquity += pixel;
#pragma unroll
    for (int r = 0; r < kGroup; ++r)
        if (first + r < rows) projections[r * columns] = sums[r] * gain * obliquity[r * columns];
}

// One thread a few voxels of a line, in a group of slices.
template <bool Curved>
__device__ inline void adjoint(const float* __restrict__ copy, float* __restrict__ volume,
                               const Run* __restrict__ runs, const float* __restrict__ edges,
                               const float* __restrict__ rises, float source_row,
                               float columns_per_radian, int run_count, long long row_bytes,
                               int slices, int lines, int length, int rows) {
    const VoxelThread<kCells, kGroup> thread;
    if (thread.line >= lines || thread.cell >= length) return;
    Sums<kGroup> sums[kCells];
#pragma unroll 1
    for (int r = 0; r < run_count; ++r) {
        const Run run = runs[r];
        const RaysOver<kCells, Curved> rays(run, thread.line, thread.cell, length);
        if (!rays.any(run)) continue;
        rays.template for_each<1>(
            run, edges, columns_per_radian, [&](long long entry, const float* weights) {
                const float step = __fdividef(rays.inverse, rises[entry]);
                const float start = fmaf(thread.slice - run.source_slice, step, source_row);
                if (start >= rows || fmaf(kGroup, step, start) <= 0) return;
                float column[kGroup] = {};
                integrate(copy + entry, row_bytes, rows, start, step, column,
                          [](const float* at) { return *at; });
#pragma unroll
                for (int c = 0; c < kCells; ++c)
#pragma unroll
                    for (int s = 0; s < kGroup; ++s)
                        sums[c].of[s] = fmaf(weights[c] * rays.inverse, column[s], sums[c].of[s]);
            });
    }
    thread.add_to(volume, sums, runs->axis, slices, lines, length);
}

extern "C" __global__ void cone_adjoint(const float* __restrict__ copy, float* __restrict__ volume,
                                        const Run* __restrict__ runs,
                                        const float* __restrict__ edges,
                                        const float* __restrict__ rises, float source_row,
                                        float columns_per_radian, int run_count,
                                        long long row_bytes, int slices, int lines, int length,
                                        int rows) {
    if (columns_per_radian == 0)
        adjoint<false>(copy, volume, runs, edges, rises, source_row, 0, run_count, row_bytes,
                       slices, lines, length, rows);
    else
        adjoint<true>(copy, volume, runs, edges, rises, source_row, columns_per_radian, run_count,
                      row_bytes, slices, lines, length, rows);
}
