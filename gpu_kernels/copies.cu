// Makes the working copies of copies.cuh.
#include "rays.cuh"

// Any array of slices, lines and cells as [plane][line][padded cell][depth].
extern "C" __global__ void copy_lines(const float* __restrict__ from, float* __restrict__ to,
                                      long long slice_stride, long long line_stride,
                                      long long cell_stride, int slices, int lines, int length,
                                      int depth) {
    const int padded = kBefore + length + kAfter, pieces = (padded + blockDim.x - 1) / blockDim.x;
    const int place = blockIdx.x % pieces * blockDim.x + threadIdx.x, cell = place - kBefore;
    const int line = blockIdx.x / pieces * blockDim.y + threadIdx.y, first = blockIdx.y * depth;
    if (place >= padded || line >= lines) return;
    copy_cell(to + (((long long)blockIdx.y * lines + line) * padded + place) * depth,
              from + first * slice_stride + line * line_stride + cell * cell_stride, slice_stride,
              depth, cell >= 0 && cell < length ? slices - first : 0, 1.0f);
}

// Projections times their rays' gains as [plane][entry of the tables][depth]. The entries between
// runs are left alone. `obliquity` is read only for a cone beam, whose depth is 1.
extern "C" __global__ void copy_rays(const float* __restrict__ projections, float* __restrict__ to,
                                     const Run* __restrict__ runs, const float* __restrict__ gains,
                                     const float* __restrict__ obliquity, int cone, int run_count,
                                     int pitch, int entries, int rows, int columns, int depth) {
    const RayThread thread(pitch);
    if (thread.run >= run_count) return;
    const Run run = runs[thread.run];
    if (thread.ray >= run.count) return;
    const int first = blockIdx.y * depth, entry = run.offset + thread.ray;
    const long long pixel = (long long)first * columns + run.column + thread.ray * run.column_step;
    copy_cell(to + ((long long)blockIdx.y * entries + entry) * depth,
              projections + (long long)run.view * rows * columns + pixel, columns, depth,
              rows - first, gains[entry] * (cone ? obliquity[pixel] : 1.0f));
}

// Filtered cone-beam views as [view][row + 2][column + 1], each cell a value and its rise to the
// next row. The rows just off the detector repeat its edge, and all else off it is zero.
extern "C" __global__ void copy_slopes(const float* __restrict__ filtered, float* __restrict__ to,
                                       int rows, int columns) {
    const int padded = kBefore + columns + kAfter;
    const int column = blockIdx.y * blockDim.x + threadIdx.x - kBefore, row = int(blockIdx.z) - 2;
    if (column >= columns + kAfter) return;
    const auto value = [&](int at) {
        if (column < 0 || column >= columns || at < -1 || at > rows) return 0.0f;
        return filtered[((long long)blockIdx.x * rows + min(max(at, 0), rows - 1)) * columns +
                        column];
    };
    const long long place = ((long long)blockIdx.x * gridDim.z + blockIdx.z) * padded;
    reinterpret_cast<Cell<2>*>(to)[place + column + kBefore] = {
        {value(row), value(row + 1) - value(row)}};
}
