// Parallel and fan beam, forward and adjoint. Volumes are [slice][y][x], projections
// [view][row][column].
#include "rays.cuh"

// One thread a ray and group of slices. `turned` is the volume as [slice][x][y], so that
// neighbouring rays read neighbouring voxels along either axis.
extern "C" __global__ void slice_forward(const float* __restrict__ volume,
                                         const float* __restrict__ turned,
                                         float* __restrict__ projections,
                                         const Run* __restrict__ runs,
                                         const float* __restrict__ edges,
                                         const float* __restrict__ gains, int run_count, int pitch,
                                         int slices, int ny, int nx, int columns) {
    const RayThread thread(pitch);
    const int first = (blockIdx.y * blockDim.y + threadIdx.y) * kGroup;
    if (thread.run >= run_count || first >= slices) return;
    const Run run = runs[thread.run];
    if (thread.ray >= run.count) return;

    const long long plane = (long long)ny * nx;
    const float* __restrict__ voxels = (run.axis ? turned : volume) + first * plane;
    const int entry = run.offset + thread.ray, length = run.axis ? ny : nx;
    float sums[kGroup] = {};
    for_voxels(run, edges[entry], edges[entry + 1], run.axis ? nx : ny, length,
               [&](int line, int cell, float weight, float) {
                   const float* voxel = voxels + (long long)line * length + cell;
#pragma unroll
                   for (int s = 0; s < kGroup; ++s)
                       if (first + s < slices) sums[s] = fmaf(weight, voxel[s * plane], sums[s]);
               });

    store_readings(projections, run, thread.ray, first, slices, columns, sums, gains[entry]);
}

// One thread a voxel and group of slices.
extern "C" __global__ void slice_adjoint(const float* __restrict__ projections,
                                         float* __restrict__ volume, const Run* __restrict__ runs,
                                         const float* __restrict__ edges,
                                         const float* __restrict__ gains, int run_count,
                                         float columns_per_radian, int slices, int ny, int nx,
                                         int columns) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = (blockIdx.z * blockDim.z + threadIdx.z) * kGroup;
    if (x >= nx || y >= ny || first >= slices) return;

    float sums[kGroup] = {};
    for (int r = 0; r < run_count; ++r) {
        const Run run = runs[r];
        const float* row =
            projections + ((long long)run.view * slices + first) * columns + run.column;
        for_rays(run, edges, x, y, nx, ny, columns_per_radian, [&](int ray, float weight, float) {
            weight *= gains[run.offset + ray];
            const float* reading = row + ray * run.column_step;
#pragma unroll
            for (int s = 0; s < kGroup; ++s)
                if (first + s < slices)
                    sums[s] = fmaf(weight, reading[(long long)s * columns], sums[s]);
        });
    }
    store_voxels(volume, x, y, first, slices, ny, nx, sums);
}
