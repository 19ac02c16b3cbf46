// The matched pair for any trajectory, on the faces of projection/general/faces.py. A launch takes
// a batch of faces with one axis, whose images are [face][height][width]. Every kernel gathers.

struct Shear {
    float origin, drift, step, spread;
};

struct Face {
    int view, axis, width, height;
    float sign, ray[3][3], to_face[2][3], to_detector[3][3];
    Shear across, down;
};

constexpr float kLeastScale = 1e-6f, kWidestBox = 3;

__device__ inline float affine(const float* of, float a, float b) {
    return fmaf(a, of[0], of[1] * b + of[2]);
}

__device__ inline int floor_within(float value, int low, int high) {
    return int(floorf(fminf(fmaxf(value, float(low)), float(high))));
}

__device__ inline float overlap(float low, float high, int cell) {
    return fmaxf(fminf(high, float(cell + 1)) - fmaxf(low, float(cell)), 0.0f);
}

// Where a face's cells lie on one plane of voxels.
struct Stretch {
    float origin, scale;
    __device__ Stretch(const Shear& shear, int plane)
        : origin(fmaf(float(plane), shear.drift, shear.origin)),
          scale(fmaf(float(plane), shear.spread, shear.step)) {}
    __device__ float edge(int cell) const { return fmaf(float(cell), scale, origin); }
    __device__ int cell_before(int voxel, int count) const {
        return floor_within((voxel - origin) / scale - 0.01f, 0, count);
    }
};

// A pixel's box on a face. A pixel of another face has no gain.
struct Box {
    float low[2], high[2], gain;

    __device__ Box(const Face& face, const float* spacing, int stacked, int row, int column) {
        const float z = affine(face.ray[0], column, row), y = affine(face.ray[1], column, row);
        const float x = affine(face.ray[2], column, row);
        // kTieBreak of the CPU kernels.
        const float sz = fabsf(z), sy = fabsf(y) * 1.0003f, sx = fabsf(x) * 1.0007f;
        const int axis = sz >= sy && sz >= sx ? 0 : sy >= sx ? 1 : 2;
        const float depth = face.sign * (axis == 0 ? z : axis == 1 ? y : x);
        const float near = axis == face.axis && depth > 0 ? 1 / depth : 0.0f;
        const float mz = z * spacing[0], my = y * spacing[1], mx = x * spacing[2];
        const float* slope = face.ray[face.axis];
        gain = sqrtf(mz * mz + my * my + mx * mx) * near;
#pragma unroll
        for (int side = 0; side < 2; ++side) {
            const float* map = face.to_face[side];
            float middle = affine(map, column, row) * near;
            const float by_column = map[0] - middle * face.sign * slope[0];
            const float by_row = map[1] - middle * face.sign * slope[1];
            float width = sqrtf(by_column * by_column + by_row * by_row) * near * spacing[3];
            width = fminf(fmaxf(width, 1.0f), kWidestBox);
            if (side && stacked) middle = row + 0.5f, width = 1;
            low[side] = middle - width / 2, high[side] = middle + width / 2;
            gain /= width;
        }
    }
};

// One thread a cell of a face. `planes` is the volume as [plane][down][across].
extern "C" __global__ void planes_to_faces(const float* __restrict__ planes,
                                           float* __restrict__ images,
                                           const Face* __restrict__ faces, int height, int width,
                                           int count, int down, int across) {
    const int i = blockIdx.x * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y;
    const Face& face = faces[blockIdx.z];
    if (i >= face.width || j >= face.height) return;
    float sum = 0;
    for (int l = 0; l < count; ++l) {
        const Stretch u(face.across, l), v(face.down, l);
        if (u.scale < kLeastScale || v.scale < kLeastScale) continue;
        const float left = u.edge(i), right = u.edge(i + 1), top = v.edge(j), end = v.edge(j + 1);
        const int first = floor_within(left, 0, across);
        float part = 0;
        for (int y = floor_within(top, 0, down); y < down && y < end; ++y) {
            const float* line = planes + ((long long)l * down + y) * across;
            float along = 0;
            for (int x = first; x < across && x < right; ++x)
                along = fmaf(overlap(left, right, x), line[x], along);
            part = fmaf(overlap(top, end, y), along, part);
        }
        sum += part / (u.scale * v.scale);
    }
    images[((long long)blockIdx.z * height + j) * width + i] = sum;
}

// One thread a voxel, to which it adds every face of the batch.
extern "C" __global__ void faces_to_planes(const float* __restrict__ images,
                                           float* __restrict__ planes,
                                           const Face* __restrict__ faces, int height, int width,
                                           int face_count, int down, int across) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= across || y >= down) return;
    float sum = 0;
    for (int f = 0; f < face_count; ++f) {
        const Face& face = faces[f];
        const Stretch u(face.across, blockIdx.z), v(face.down, blockIdx.z);
        if (u.scale < kLeastScale || v.scale < kLeastScale) continue;
        const int first = u.cell_before(x, face.width);
        float part = 0;
        for (int j = v.cell_before(y, face.height); j < face.height && v.edge(j) < y + 1; ++j) {
            const float* line = images + ((long long)f * height + j) * width;
            float along = 0;
            for (int i = first; i < face.width && u.edge(i) < x + 1; ++i)
                along = fmaf(overlap(u.edge(i), u.edge(i + 1), x), line[i], along);
            part = fmaf(overlap(v.edge(j), v.edge(j + 1), y), along, part);
        }
        sum += part / (u.scale * v.scale);
    }
    planes[((long long)blockIdx.z * down + y) * across + x] += sum;
}

// One thread a pixel and face. `spacing` holds the voxel's size along z, y and x, and the aperture.
extern "C" __global__ void faces_to_pixels(const float* __restrict__ images,
                                           float* __restrict__ projections,
                                           const Face* __restrict__ faces, int height, int width,
                                           const float* __restrict__ spacing, int stacked, int rows,
                                           int columns) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int row = blockIdx.y * blockDim.y + threadIdx.y;
    if (column >= columns || row >= rows) return;
    const Face& face = faces[blockIdx.z];
    const Box box(face, spacing, stacked, row, column);
    if (box.gain == 0) return;
    const int first = floor_within(box.low[0], 0, face.width);
    float sum = 0;
    for (int j = floor_within(box.low[1], 0, face.height); j < face.height && j < box.high[1]; ++j) {
        const float* line = images + ((long long)blockIdx.z * height + j) * width;
        const float share = overlap(box.low[1], box.high[1], j);
        for (int i = first; i < face.width && i < box.high[0]; ++i)
            sum = fmaf(share * overlap(box.low[0], box.high[0], i), line[i], sum);
    }
    projections[((long long)face.view * rows + row) * columns + column] = sum * box.gain;
}

// One thread a cell of a face. It visits the pixels whose boxes can reach it.
extern "C" __global__ void pixels_to_faces(const float* __restrict__ projections,
                                           float* __restrict__ images,
                                           const Face* __restrict__ faces, int height, int width,
                                           const float* __restrict__ spacing, int stacked, int rows,
                                           int columns) {
    const int i = blockIdx.x * blockDim.x + threadIdx.x, j = blockIdx.y * blockDim.y + threadIdx.y;
    const Face& face = faces[blockIdx.z];
    if (i >= face.width || j >= face.height) return;
    constexpr float kReach = 0.55f + kWidestBox / 2;
    float left = columns, right = -1, top = rows, end = -1;
#pragma unroll
    for (int corner = 0; corner < 4; ++corner) {
        const float a = i + 0.5f + (corner & 1 ? kReach : -kReach);
        const float b = j + 0.5f + (corner & 2 ? kReach : -kReach);
        // A corner past the detector's horizon lies endlessly far out on it.
        const float depth = fmaxf(affine(face.to_detector[2], a, b), 1e-20f);
        const float column = affine(face.to_detector[0], a, b) / depth;
        const float row = stacked ? j : affine(face.to_detector[1], a, b) / depth;
        left = fminf(left, column), right = fmaxf(right, column);
        top = fminf(top, row), end = fmaxf(end, row);
    }
    const int first = -floor_within(-left, -columns, 0);
    float sum = 0;
    for (int row = -floor_within(-top, -rows, 0); row < rows && row <= end; ++row) {
        const float* line = projections + ((long long)face.view * rows + row) * columns;
        for (int column = first; column < columns && column <= right; ++column) {
            const Box box(face, spacing, stacked, row, column);
            const float share =
                overlap(box.low[0], box.high[0], i) * overlap(box.low[1], box.high[1], j);
            sum = fmaf(share * box.gain, line[column], sum);
        }
    }
    images[((long long)blockIdx.z * height + j) * width + i] = sum;
}
