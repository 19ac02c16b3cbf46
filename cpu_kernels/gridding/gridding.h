// What the Python module asks of the kernel. projection/gridding/ makes the tables and explains
// them. Complex numbers are pairs of floats.
#pragma once

#include <stddef.h>
#include <stdint.h>

// Cells that a sample is spread over along each axis, and the steps of the window's table in a cell.
constexpr int kTaps = 4, kPhaseBits = 9;
// Frequencies between two rows of `shifts`.
constexpr int kShiftRun = 32;
// The widest vector. Tables over views, and over a grid's side, are padded to twice this.
constexpr int kMostLanes = 16;
// A strip of the frequency plane has this many columns, and so many spare ones between its rows.
constexpr int kStrip = 16, kSpare = 2 * kTaps;

// A transform of `length` points. Frequency k comes out at places[k].
struct Fft {
    int length;
    const int32_t *radices, *places;
    const float* twiddles;
};

// One side of the image: where each of its `count` voxels comes out, and its gain.
struct Side {
    Fft fft;
    int count;
    const int32_t* places;
    const float* gains;
};

struct Gridding {
    int views, padded_views, columns, before, width, samples;
    const float* weights;  // [view][column]
    ptrdiff_t weight_stride;
    Fft filter, radial;
    const float* response;  // in the order of filter.places
    const float* tails;     // [2][width]
    const float* profile;   // [sample]
    const float* shifts;    // [1 + sample / kShiftRun][re, im][view]; the first is one sample's
    const float* signs;     // [view]
    const float* steps;     // [view][x, y]
    const float* window;    // [phase][tap][2]
    Side x, y;
};

// Uninitialised, and aligned to a cache line.
struct Memory {
    float* spectra;  // [view][sample], complex
    float* half;     // transformed along y, but not yet along x
    float* work;     // one part for each thread
    size_t spectrum_floats, half_columns, work_floats;
};

using Reconstruction = void(const Gridding&, const Memory&, const float* sinogram,
                            ptrdiff_t view_stride, float* image, int threads);
