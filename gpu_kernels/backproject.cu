// The backprojectors of FBP and FDK, on the table of projection/views.py. One thread adds every
// view to a voxel in each of several slices, which share the column and the weight.

struct View {
    float across_x, across_y, across_0, depth_x, depth_y, depth_0, lift_x, lift_y, lift_0;
};

constexpr int kSlices = 8;

// A voxel's shadow between two detector columns. A column off the detector has no weight.
struct Shadow {
    int left, right;
    float to_left, to_right, inverse_depth;

    __device__ Shadow(const View& view, int x, int y, float axis_column, float columns_per_radian,
                      int columns) {
        const float across = fmaf(x, view.across_x, fmaf(y, view.across_y, view.across_0));
        const float depth = fmaf(x, view.depth_x, fmaf(y, view.depth_y, view.depth_0));
        inverse_depth = 1.0f / depth;
        float column = across * inverse_depth, weight = inverse_depth * inverse_depth;
        if (columns_per_radian != 0) {
            const float tangent = column / columns_per_radian;
            inverse_depth *= rsqrtf(fmaf(tangent, tangent, 1.0f));
            column = atanf(tangent) * columns_per_radian, weight = inverse_depth * inverse_depth;
        }
        column = fminf(fmaxf(column + axis_column, -1.0f), float(columns));
        const int whole = int(floorf(column));
        const float past = column - whole;
        to_left = whole >= 0 && whole < columns ? weight * (1 - past) : 0.0f;
        to_right = whole + 1 < columns ? weight * past : 0.0f;
        left = min(max(whole, 0), columns - 1), right = min(whole + 1, columns - 1);
    }

    __device__ float read(const float* __restrict__ row) const {
        return fmaf(to_left, row[left], to_right * row[right]);
    }
};

// In a cone beam, the rows just off the detector repeat its edge, and those beyond are zero.
__device__ inline float read_cone(const Shadow& shadow, const float* __restrict__ view, float row,
                                  int rows, int columns) {
    if (row <= -2 || row >= rows + 1) return 0;
    const int below = int(floorf(row));
    const float past = row - below;
    const float low = shadow.read(view + (long long)min(max(below, 0), rows - 1) * columns);
    const float high = shadow.read(view + (long long)min(max(below + 1, 0), rows - 1) * columns);
    return (below < -1 ? 0.0f : low * (1 - past)) + (below >= rows ? 0.0f : high * past);
}

extern "C" __global__ void backproject(const float* __restrict__ filtered,
                                       float* __restrict__ volume, const View* __restrict__ views,
                                       int cone, float axis_column, float columns_per_radian,
                                       float centre_row, float first_height, float slice_height,
                                       int slices, int ny, int nx, int view_count, int rows,
                                       int columns) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = (blockIdx.z * blockDim.z + threadIdx.z) * kSlices;
    if (x >= nx || y >= ny || first >= slices) return;

    float sums[kSlices] = {};
    for (int v = 0; v < view_count; ++v) {
        const Shadow shadow(views[v], x, y, axis_column, columns_per_radian, columns);
        const float lift = fmaf(x, views[v].lift_x, fmaf(y, views[v].lift_y, views[v].lift_0));
        const float level_row = fmaf(lift, shadow.inverse_depth, centre_row);
        const float* view = filtered + (long long)v * rows * columns;
#pragma unroll
        for (int s = 0; s < kSlices; ++s) {
            if (first + s >= slices) break;
            const float height = fmaf(float(first + s), slice_height, first_height);
            sums[s] += cone
                           ? read_cone(shadow, view, fmaf(height, shadow.inverse_depth, level_row),
                                       rows, columns)
                           : shadow.read(view + (long long)(first + s) * columns);
        }
    }
#pragma unroll
    for (int s = 0; s < kSlices; ++s)
        if (first + s < slices) volume[((long long)(first + s) * ny + y) * nx + x] += sums[s];
}
