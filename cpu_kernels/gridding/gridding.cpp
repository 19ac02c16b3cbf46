// Parallel-beam FBP of one slice by Fourier gridding. Nothing depends on the other slices or on
// the number of threads.
#include "spectra.h"
#include "strip.h"

namespace ISA {
namespace {

// The columns of kLanes image rows, which fill the lanes.
INLINE Points half_rows(const Memory& memory, int first_row) {
    return {memory.half + size_t(first_row) * memory.half_columns * 2};
}

void transform_strip(const Side& y, float* cells, int first_column, const Memory& memory) {
    for (int column = 0; column < kStrip; column += kLanes) {
        const Points points = {cells + 2 * column, kStripRow};
        for (int row = 0; row < y.fft.length; ++row)
            unzip(points[row].re, points[row].im, EveryLane{});
        transform(y.fft, points);
        for (int row = 0; row < round_up(y.count, 2 * kLanes); row += kLanes) {
            const Points to = half_rows(memory, row).from(first_column + column);
            for (int part = 0; part < 2 * kLanes; part += kLanes) {
                Vec tile[kLanes];
                UNROLL for (int i = 0; i < kLanes; ++i)
                    tile[i] = load(points.from(y.places[row + i]).data + part) * y.gains[row + i];
                turn(tile);
                UNROLL for (int i = 0; i < kLanes; ++i)
                    store(to.from(i).data + part, tile[i]);
            }
        }
    }
}

// Two sets of rows, which come out as the real and the imaginary part.
void transform_rows(const Gridding& plan, const Memory& memory, int first, Points points,
                    float* image) {
    const Side& x = plan.x;
    const Points upper = half_rows(memory, first), lower = half_rows(memory, first + kLanes);
    const int length = x.fft.length, middle = length / 2;
    for (int k = 1; k < middle; ++k) {
        const Complex a = upper[k], b = lower[k];
        points[k] = a + times_i(b), points[length - k] = conjugate(a - times_i(b));
    }
    points[0] = {upper[0].re, lower[0].re}, points[middle] = {upper[middle].re, lower[middle].re};
    transform(x.fft, points);
    for (int part = 0; part < 2 * kLanes; part += kLanes) {
        const int rows = plan.y.count - first - part;
        for (int column = 0; column < x.count; column += kLanes) {
            Vec tile[kLanes];
            UNROLL for (int i = 0; i < kLanes; ++i)
                tile[i] = load(points.from(x.places[column + i]).data + part) * x.gains[column + i];
            turn(tile);
            UNROLL for (int i = 0; i < kLanes; ++i)
                if (i < rows)
                    store(image + size_t(first + part + i) * x.count + column, tile[i],
                          x.count - column);
        }
    }
}

}  // namespace

void reconstruct(const Gridding& plan, const Memory& memory, const float* sinogram,
                 ptrdiff_t view_stride, float* image, int threads) {
#pragma omp parallel num_threads(threads)
    {
        float* work = memory.work + thread_number() * memory.work_floats;
#pragma omp for schedule(dynamic)
        for (int first = 0; first < plan.views; first += kViewsAtOnce) {
            const Points filtered = {work}, rows = filtered.from(plan.radial.length);
            read_views(plan, sinogram, view_stride, first, rows);
            filter_views(plan, rows, filtered);
            transform(plan.radial, filtered);
            write_spectra(plan, filtered, first, memory);
        }
#pragma omp for schedule(dynamic)
        for (int column = 0; column <= plan.x.fft.length / 2; column += kStrip) {
            Strip strip(plan, memory, work, column);
            strip.fill();
            transform_strip(plan.y, strip.cells, column, memory);
        }
#pragma omp for schedule(dynamic) nowait
        for (int first = 0; first < plan.y.count; first += 2 * kLanes)
            transform_rows(plan, memory, first, {work}, image);
    }
}

}  // namespace ISA
