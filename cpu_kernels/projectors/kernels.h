// What the Python module asks of the kernels. Arrays are float32 and C-ordered: volumes
// [slice][y][x], projections [view][row][column].
#pragma once

#include <stddef.h>
#include <stdint.h>

// Neighbouring rays of one view that all cross the same kind of voxel line. The fields are those
// of RUN in projection/rays.py, which explains them.
struct Run {
    int32_t view, axis, column, column_step, count, offset;
    float reference, slope, spread;
    float middle, index_gain, index_bend;
    float narrowest, widest, steepest, source_slice;
};

struct Rays {
    const Run* runs;
    int run_count;
    const float *edges, *gains, *rises;
    size_t entries;
    float columns_per_radian;  // 0 unless the detector is curved
    float source_row;
    const float* obliquity;
};

// One view for the backprojectors, as in projection/views.py.
struct View {
    float across_x, across_y, across_0, depth_x, depth_y, depth_0, lift_x, lift_y, lift_0;
};

struct Views {
    const View* views;
    float axis_column;
    float columns_per_radian;  // 0 unless the detector is curved
    bool divergent;
    float centre_row, first_height, slice_height;
};

// For weighted FBP, as in projection/directions.py.
struct Direction {
    float cos, sin, height, views;
};

struct Helix {
    float first_x, first_y, voxel, first_height, slice_height;
    float axis_column, columns_per_radius, centre_row, row_height, curved;
    float odd_side, rise_per_radian, fading_rows, least_weight, lowest, highest;
};

struct Directions : Helix {
    const Direction* directions;
    int direction_count;
};

// For any trajectory, as SHEAR and FACE in projection/general/faces.py.
struct Shear {
    float origin, drift, step, spread;
};

struct Face {
    int32_t view, axis, width, height;
    float sign, ray[3][3], to_face[2][3], to_detector[3][3];
    Shear across, down;
};

struct Faces {
    const Face* faces;
    int count;
    float spacing[3], aperture;
    bool stacked;
};

// A ray belongs to the axis along which it runs most. These factors keep rounding from deciding
// that for a ray at exactly 45 degrees.
constexpr float kTieBreak[3] = {1.0f, 1.0003f, 1.0007f};

struct Sizes {
    int slices, ny, nx, views, rows, columns, threads;
};

using Projection = void(const Rays&, const Sizes&, const float* from, float* to);
using Backprojection = void(const Views&, const Sizes&, const float* from, float* add_to);
using HelixBackprojection = void(const Directions&, const Sizes&, const float* from, float* add_to);
using VectorProjection = void(const Faces&, const Sizes&, const float* from, float* to);

// Every Projection expects `to` to hold zeros.
struct Kernels {
    Projection *slice_forward, *slice_adjoint, *cone_forward, *cone_adjoint;
    Backprojection *slice_backproject, *cone_backproject;
    HelixBackprojection* helix_backproject;
    VectorProjection *vector_forward, *vector_adjoint;
};

// Aligned to a cache line, and released by free(). Throws std::bad_alloc.
void* allocate(size_t bytes);
