// Cone beam, forward and adjoint. Row edge e of a ray lies at slice edge start + e * rise.
// The obliquity of each detector pixel is applied outside.
#include "rays.cuh"

// One thread a detector column and group of rows. `turned` is the volume as [slice][x][y].
extern "C" __global__ void cone_forward(
    const float* __restrict__ volume, const float* __restrict__ turned,
    float* __restrict__ projections, const Run* __restrict__ runs, const float* __restrict__ edges,
    const float* __restrict__ gains, const float* __restrict__ rises, int run_count, int pitch,
    float source_row, int slices, int ny, int nx, int rows, int columns) {
    const RayThread thread(pitch);
    const int first = (blockIdx.y * blockDim.y + threadIdx.y) * kGroup;
    if (thread.run >= run_count || first >= rows) return;
    const Run run = runs[thread.run];
    if (thread.ray >= run.count) return;

    const long long plane = (long long)ny * nx;
    const float* __restrict__ voxels = run.axis ? turned : volume;
    const int entry = run.offset + thread.ray, length = run.axis ? ny : nx;
    const float unit_rise = rises[entry];
    float sums[kGroup] = {};
    for_voxels(run, edges[entry], edges[entry + 1], run.axis ? nx : ny, length,
               [&](int line, int cell, float weight, float scale) {
                   const float* pillar = voxels + (long long)line * length + cell;
                   const float rise = scale * unit_rise;
                   const float start = fmaf(-source_row, rise, run.source_slice);
                   weight /= rise;
                   float low = fmaxf(fmaf(float(first), rise, start), 0.0f);
#pragma unroll
                   for (int r = 0; r < kGroup; ++r) {
                       const float high =
                           fminf(fmaf(float(first + r + 1), rise, start), float(slices));
                       while (low < high) {
                           const int slice = int(low);
                           const float end = fminf(float(slice + 1), high);
                           sums[r] = fmaf(weight * (end - low), pillar[slice * plane], sums[r]);
                           low = end;
                       }
                   }
               });

    store_readings(projections, run, thread.ray, first, rows, columns, sums, gains[entry]);
}

// One thread a voxel and group of slices.
extern "C" __global__ void cone_adjoint(const float* __restrict__ projections,
                                        float* __restrict__ volume, const Run* __restrict__ runs,
                                        const float* __restrict__ edges,
                                        const float* __restrict__ gains,
                                        const float* __restrict__ rises, int run_count,
                                        float source_row, float columns_per_radian, int slices,
                                        int ny, int nx, int rows, int columns) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = (blockIdx.z * blockDim.z + threadIdx.z) * kGroup;
    if (x >= nx || y >= ny || first >= slices) return;

    float sums[kGroup] = {};
    for (int r = 0; r < run_count; ++r) {
        const Run run = runs[r];
        const float* view = projections + (long long)run.view * rows * columns + run.column;
        const auto add = [&](int ray, float weight, float scale) {
            const float* column = view + ray * run.column_step;
            const float rise = scale * rises[run.offset + ray], inverse = 1.0f / rise;
            const float start = fmaf(-source_row, rise, run.source_slice);
            weight *= gains[run.offset + ray] * inverse;
            float low = fmaxf(float(first), start);
            int row = floor_within((low - start) * inverse - 0.01f, 0, rows);
#pragma unroll
            for (int s = 0; s < kGroup; ++s) {
                const float high = float(first + s + 1);
                while (low < high && row < rows) {
                    const float edge = fmaf(float(row + 1), rise, start);
                    const float end = fmaxf(fminf(edge, high), low);
                    sums[s] = fmaf(weight * (end - low), column[(long long)row * columns], sums[s]);
                    low = end, row += edge <= high;
                }
            }
        };
        for_rays(run, edges, x, y, nx, ny, columns_per_radian, add);
    }
    store_voxels(volume, x, y, first, slices, ny, nx, sums);
}
