// Parallel and fan beam, forward and adjoint, from the copies of copies.cu. The kernels for a lone
// slice and for a stack give a slice the same arithmetic.
#include "rays.cuh"

// Adds what the ray between two edges meets on some lines.
template <bool Narrow, int Slices>
__device__ inline void add_lines(Sums<Slices>& sums, const Run& run,
                                 const typename Sums<Slices>::Piece* __restrict__ cells,
                                 long long plane, int first, int last, float low, float high,
                                 int length) {
    const int padded = kBefore + length + kAfter;
    int start = first * padded;
#pragma unroll 1
    for (float line = first; line < last; line += 1.0f, start += padded) {
        const Crossing crossing(run, line, length);
        const float inverse = crossing.inverse();
        for_voxels<Narrow>(crossing, low, high, length, [&](int cell, const float* weights) {
            Sums<Slices> met;
#pragma unroll
            for (int p = 0; p < sums.kPlanes; ++p)
#pragma unroll
                for (int tap = 0; tap < kTaps; ++tap)
                    met.add(p, weights[tap], (cells + p * plane + (start + cell))[tap]);
            sums.add(inverse, met);
        });
    }
}

// One thread a ray and group of slices.
template <int Slices>
__device__ inline void forward(const float* __restrict__ copy, float* __restrict__ projections,
                               const Run* __restrict__ runs, const float* __restrict__ edges,
                               const float* __restrict__ gains, int run_count, int pitch,
                               int slices, int lines, int length, int columns) {
    using Total = Sums<Slices>;
    const RayThread thread(pitch);
    if (thread.run >= run_count) return;
    const Run run = runs[thread.run];
    if (thread.ray >= run.count) return;

    const int entry = run.offset + thread.ray, padded = kBefore + length + kAfter;
    const long long plane = (long long)lines * padded;
    const Lines touched(run, edges, thread.ray, lines, length);
    const auto* cells = reinterpret_cast<const typename Total::Piece*>(copy) +
                        blockIdx.y * Total::kPlanes * plane + kBefore;
    const float low = edges[entry], high = edges[entry + 1];
    Total sums;
    Lines narrow = touched;
    narrow.keep_narrow(run);
    const bool before = narrow.first > touched.first;
    add_lines<true>(sums, run, cells, plane, narrow.first, narrow.last, low, high, length);
    add_lines<false>(sums, run, cells, plane, before ? touched.first : narrow.last,
                     before ? narrow.first : touched.last, low, high, length);
    const int first = blockIdx.y * Slices;
    projections += ((long long)run.view * slices + first) * columns + run.column +
                   thread.ray * run.column_step;
#pragma unroll
    for (int s = 0; s < Slices; ++s)
        if (first + s < slices) projections[(long long)s * columns] = sums.of[s] * gains[entry];
}

// One thread a few voxels of a line, in a group of slices.
template <int Cells, int Slices, bool Curved>
__device__ inline void adjoint(const float* __restrict__ copy, float* __restrict__ volume,
                               const Run* __restrict__ runs, const float* __restrict__ edges,
                               float columns_per_radian, int run_count, long long entries,
                               int slices, int lines, int length) {
    using Total = Sums<Slices>;
    const VoxelThread<Cells, Slices> thread;
    if (thread.line >= lines || thread.cell >= length) return;
    const auto* readings = reinterpret_cast<const typename Total::Piece*>(copy) +
                           blockIdx.z * Total::kPlanes * entries;
    Total sums[Cells];
#pragma unroll 1
    for (int r = 0; r < run_count; ++r) {
        const Run run = runs[r];
        const RaysOver<Cells, Curved> rays(run, thread.line, thread.cell, length);
        if (!rays.any(run)) continue;
        Total met[Cells];
        rays.template for_each<Slices == 1 ? 2 : 1>(
            run, edges, columns_per_radian, [&](long long entry, const float* weights) {
#pragma unroll
                for (int p = 0; p < Total::kPlanes; ++p) {
                    const auto piece = (readings + p * entries)[entry];
#pragma unroll
                    for (int c = 0; c < Cells; ++c) met[c].add(p, weights[c], piece);
                }
            });
#pragma unroll
        for (int c = 0; c < Cells; ++c) sums[c].add(rays.inverse, met[c]);
    }
    thread.add_to(volume, sums, runs->axis, slices, lines, length);
}

#define FORWARD_PARAMETERS                                                                         \
    const float *__restrict__ copy, float *__restrict__ projections, const Run *__restrict__ runs, \
        const float *__restrict__ edges, const float *__restrict__ gains, int run_count,           \
        int pitch, int slices, int lines, int length, int columns
#define FORWARD(Slices)                                                                     \
    forward<Slices>(copy, projections, runs, edges, gains, run_count, pitch, slices, lines, \
                    length, columns)

extern "C" __global__ void slice_forward(FORWARD_PARAMETERS) { FORWARD(1); }
extern "C" __global__ void stack_forward(FORWARD_PARAMETERS) { FORWARD(kStack); }

#define ADJOINT_PARAMETERS                                                                    \
    const float *__restrict__ copy, float *__restrict__ volume, const Run *__restrict__ runs, \
        const float *__restrict__ edges, float columns_per_radian, int run_count,             \
        long long entries, int slices, int lines, int length
#define ADJOINT(Cells, Slices, Curved)                                                       \
    adjoint<Cells, Slices, Curved>(copy, volume, runs, edges, columns_per_radian, run_count, \
                                   entries, slices, lines, length)

extern "C" __global__ void slice_adjoint(ADJOINT_PARAMETERS) {
    columns_per_radian == 0 ? ADJOINT(4, 1, false) : ADJOINT(4, 1, true);
}
extern "C" __global__ void stack_adjoint(ADJOINT_PARAMETERS) {
    columns_per_radian == 0 ? ADJOINT(2, kStack, false) : ADJOINT(2, kStack, true);
}
