// The backprojector of weighted FBP, on the table of projection/directions.py. One thread
// gives a voxel in each of several slices the weighted mean of the views of every direction.

struct Direction {
    float cos, sin, height, views;
};

struct Helix {
    float first_x, first_y, voxel, first_height, slice_height;
    float axis_column, columns_per_radius, centre_row, row_height, curved;
    float odd_side, rise_per_radian, fading_rows, least_weight, lowest, highest;
};

constexpr int kSlices = 4;

// Where a pillar falls in the views from one side. A column off the detector has no weight.
struct Shadow {
    int left, right;
    float to_left, to_right, source, row_height;

    __device__ Shadow(const Helix& scan, float height, float across, float along, float chord,
                      float fan, int columns) {
        const float column = fminf(
            fmaxf(fmaf(across, scan.columns_per_radius, scan.axis_column), -1.0f), float(columns));
        const int whole = int(floorf(column));
        const float past = column - whole;
        to_left = whole >= 0 && whole < columns ? 1 - past : 0.0f;
        to_right = whole + 1 < columns ? past : 0.0f;
        left = min(max(whole, 0), columns - 1), right = min(whole + 1, columns - 1);
        source = fmaf(fan, scan.rise_per_radian, height);
        row_height = (along + chord) * (scan.curved != 0 ? 1.0f : chord) * scan.row_height;
    }

    __device__ float read(const float* __restrict__ view, float row, int rows, int columns) const {
        row = fminf(fmaxf(row, 0.0f), float(rows - 1));
        const int whole = int(row);
        const float* low = view + whole * columns;
        const float* high = view + min(whole + 1, rows - 1) * columns;
        const float below = fmaf(to_left, low[left], to_right * low[right]);
        const float above = fmaf(to_left, high[left], to_right * high[right]);
        return fmaf(row - whole, above - below, below);
    }
};

extern "C" __global__ void helix_backproject(const float* __restrict__ filtered,
                                             float* __restrict__ volume,
                                             const Direction* __restrict__ directions,
                                             const Helix* __restrict__ helix, int direction_count,
                                             int slices, int ny, int nx, int rows, int columns) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = (blockIdx.z * blockDim.z + threadIdx.z) * kSlices;
    if (x >= nx || y >= ny || first >= slices) return;

    const Helix scan = *helix;
    const float at_x = scan.first_x + x * scan.voxel, at_y = scan.first_y - y * scan.voxel;
    const float low = -0.5f - scan.centre_row, high = low + rows, fade = 1 / scan.fading_rows;
    float z[kSlices], held[kSlices], totals[kSlices] = {};
#pragma unroll
    for (int s = 0; s < kSlices; ++s) {
        z[s] = fmaf(float(min(first + s, slices - 1)), scan.slice_height, scan.first_height);
        held[s] = fminf(fmaxf(z[s], scan.lowest), scan.highest);
    }
    for (int d = 0; d < direction_count; ++d) {
        const Direction one = directions[d];
        const float across = fmaf(one.cos, at_x, one.sin * at_y);
        const float along = fmaf(one.cos, at_y, -one.sin * at_x);
        const float chord = sqrtf(1 - across * across), fan = asinf(across);
        float sums[kSlices] = {}, weights[kSlices] = {};
#pragma unroll
        for (int odd = 0; odd < 2; ++odd) {
            const float side = odd ? scan.odd_side : 1.0f;
            const Shadow shadow(scan, one.height, side * across, side * along, chord, side * fan,
                                columns);
            const float gain = 1 / shadow.row_height;
            const float from = fminf(z[0] - fmaf(shadow.row_height, high, shadow.source),
                                     held[0] - one.height - 1);
            const float to = fmaxf(z[kSlices - 1] - fmaf(shadow.row_height, low, shadow.source),
                                   held[kSlices - 1] - one.height + 1);
            const int start = int(fminf(fmaxf(from + 1, 0.0f), one.views));
            const int stop = int(fminf(fmaxf(to + 1, 0.0f), one.views));
            for (int k = start + ((start ^ odd) & 1); k < stop; k += 2) {
                const float* view =
                    filtered + ((long long)k * direction_count + d) * rows * columns;
#pragma unroll
                for (int s = 0; s < kSlices; ++s) {
                    const float row = fmaf(z[s] - (shadow.source + k), gain, scan.centre_row);
                    const float edge = fminf(row + 0.5f, rows - 0.5f - row);
                    const float inside = fminf(fmaxf(edge * fade, 0.0f), 1.0f);
                    const float near = fmaxf(1 - fabsf(held[s] - (one.height + k)), 0.0f);
                    const float weight = fmaf(inside * inside, fmaf(inside, -2.0f, 3.0f),
                                              near * scan.least_weight);
                    sums[s] = fmaf(weight, shadow.read(view, row, rows, columns), sums[s]);
                    weights[s] += weight;
                }
            }
        }
#pragma unroll
        for (int s = 0; s < kSlices; ++s) totals[s] += sums[s] / (weights[s] + 1e-30f);
    }
#pragma unroll
    for (int s = 0; s < kSlices; ++s)
        if (first + s < slices) volume[((long long)(first + s) * ny + y) * nx + x] += totals[s];
}
