// The backprojectors of FBP and FDK, on the table of projection/views.py and the copies of
// copies.cu. One thread adds every view to a voxel in each of several slices, which share the
// column and the weight.
#include "copies.cuh"

struct View {
    float across_x, across_y, across_0, depth_x, depth_y, depth_0, lift_x, lift_y, lift_0;
};

constexpr int kConeSlices = 16;

// A place from 0 to 2^22 as a whole number and a rest from 0 to 1. Adding a large number rounds at
// the full rate of arithmetic; a conversion runs at a quarter of it or less.
struct Split {
    static constexpr float kLarge = 1 << 23;
    int whole;
    float rest;
    __device__ explicit Split(float place) {
        const float shifted = __fadd_rd(place, kLarge);
        whole = __float_as_int(shifted) - __float_as_int(kLarge), rest = place - (shifted - kLarge);
    }
};

// A voxel's shadow between two columns of a padded row.
template <bool Curved>
struct Shadow {
    int left;
    float to_left, to_right, inverse_depth;

    __device__ Shadow(const View& view, float x, float y, float axis_column,
                      float columns_per_radian, int columns) {
        const float across = fmaf(x, view.across_x, fmaf(y, view.across_y, view.across_0));
        const float depth = fmaf(x, view.depth_x, fmaf(y, view.depth_y, view.depth_0));
        inverse_depth = __fdividef(1.0f, depth);
        float column = across * inverse_depth;
        if (Curved) {
            const float tangent = __fdividef(column, columns_per_radian);
            inverse_depth *= rsqrtf(fmaf(tangent, tangent, 1.0f));
            column = atanf(tangent) * columns_per_radian;
        }
        const Split at(fminf(fmaxf(column + (axis_column + kBefore), 0.0f), columns + kBefore));
        const float weight = inverse_depth * inverse_depth;
        left = at.whole, to_right = weight * at.rest, to_left = weight - to_right;
    }
};

template <int Slices>
__device__ inline void add_to(float* __restrict__ volume, const float (&sums)[Slices], int x, int y,
                              int slices, int ny, int nx) {
    const int first = blockIdx.z * Slices;
#pragma unroll
    for (int s = 0; s < Slices; ++s)
        if (first + s < slices) volume[((long long)(first + s) * ny + y) * nx + x] += sums[s];
}

#define PARAMETERS                                                                              \
    const float *__restrict__ copy, float *__restrict__ volume, const View *__restrict__ views, \
        float axis_column, float columns_per_radian, float centre_row, float first_height,      \
        float slice_height, int slices, int ny, int nx, int view_count, int rows, int columns
#define ARGUMENTS                                                                                 \
    copy, volume, views, axis_column, columns_per_radian, centre_row, first_height, slice_height, \
        slices, ny, nx, view_count, rows, columns

template <int Slices, bool Curved>
__device__ inline void in_slices(PARAMETERS) {
    using Total = Sums<Slices>;
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= nx || y >= ny) return;
    const int padded = kBefore + columns + kAfter;
    const long long plane = (long long)view_count * padded;
    const auto* row =
        reinterpret_cast<const typename Total::Piece*>(copy) + blockIdx.z * Total::kPlanes * plane;
    Total sums;
#pragma unroll 1
    for (int v = 0; v < view_count; ++v, row += padded) {
        const Shadow<Curved> shadow(views[v], x, y, axis_column, columns_per_radian, columns);
#pragma unroll
        for (int p = 0; p < Total::kPlanes; ++p) {
            const auto* left = row + p * plane + shadow.left;
            sums.add(p, shadow.to_left, left[0]), sums.add(p, shadow.to_right, left[1]);
        }
    }
    add_to(volume, sums.of, x, y, slices, ny, nx);
}

template <bool Curved>
__device__ inline void in_cone(PARAMETERS) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= nx || y >= ny) return;
    const int padded = kBefore + columns + kAfter;
    const float height = fmaf(float(blockIdx.z * kConeSlices), slice_height, first_height);
    const auto* view = reinterpret_cast<const Cell<2>*>(copy);
    float sums[kConeSlices] = {};
#pragma unroll 1
    for (int v = 0; v < view_count; ++v, view += (long long)(rows + 4) * padded) {
        const Shadow<Curved> shadow(views[v], x, y, axis_column, columns_per_radian, columns);
        const float lift = fmaf(x, views[v].lift_x, fmaf(y, views[v].lift_y, views[v].lift_0));
        const float first_row = fmaf(lift + height, shadow.inverse_depth, centre_row + 2);
        const float rise = slice_height * shadow.inverse_depth;
#pragma unroll
        for (int s = 0; s < kConeSlices; ++s) {
            const Split row(fminf(fmaxf(fmaf(s, rise, first_row), 0.0f), rows + 3));
            const auto* cells = view + (row.whole * padded + shadow.left);
            const Cell<2> left = cells[0], right = cells[1];
            sums[s] = fmaf(shadow.to_left, fmaf(row.rest, left.slice[1], left.slice[0]), sums[s]);
            sums[s] =
                fmaf(shadow.to_right, fmaf(row.rest, right.slice[1], right.slice[0]), sums[s]);
        }
    }
    add_to(volume, sums, x, y, slices, ny, nx);
}

extern "C" __global__ void slice_backproject(PARAMETERS) {
    columns_per_radian == 0 ? in_slices<1, false>(ARGUMENTS) : in_slices<1, true>(ARGUMENTS);
}
extern "C" __global__ void stack_backproject(PARAMETERS) {
    columns_per_radian == 0 ? in_slices<kStack, false>(ARGUMENTS)
                            : in_slices<kStack, true>(ARGUMENTS);
}
extern "C" __global__ void cone_backproject(PARAMETERS) {
    columns_per_radian == 0 ? in_cone<false>(ARGUMENTS) : in_cone<true>(ARGUMENTS);
}
