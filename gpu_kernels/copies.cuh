// Working copies that neighbouring threads read at neighbouring addresses, with zeros at the ends
// of each line, so that inner loops need no test of bounds. projection/cuda/copies.py sizes them.

// Slices that one thread of a stack's kernel computes. They share their weights.
constexpr int kStack = 8;
// Zero cells before and after a line.
constexpr int kBefore = 1, kAfter = 3;

// One cell of several slices, fetched by one instruction.
template <int Depth>
struct alignas(4 * Depth) Cell {
    float slice[Depth];
};

// The sums of `Slices` slices at one place. A copy holds them as planes of cells.
template <int Slices>
struct Sums {
    static constexpr int kDepth = Slices < 4 ? 1 : 4, kPlanes = Slices / kDepth;
    using Piece = Cell<kDepth>;
    float of[Slices] = {};

    __device__ void add(int plane, float weight, const Piece piece) {
#pragma unroll
        for (int s = 0; s < kDepth; ++s)
            of[plane * kDepth + s] = fmaf(weight, piece.slice[s], of[plane * kDepth + s]);
    }
    __device__ void add(float weight, const Sums& others) {
#pragma unroll
        for (int s = 0; s < Slices; ++s) of[s] = fmaf(weight, others.of[s], of[s]);
    }
};

// Writes `depth` slices of one cell, times `gain`. Slices past the last are zero.
__device__ inline void copy_cell(float* __restrict__ to, const float* __restrict__ from,
                                 long long slice_stride, int depth, int present, float gain) {
    if (depth == 1) {
        *to = present > 0 ? *from * gain : 0.0f;
        return;
    }
    Cell<4> cell;
#pragma unroll
    for (int s = 0; s < 4; ++s) cell.slice[s] = s < present ? from[s * slice_stride] * gain : 0.0f;
    *reinterpret_cast<Cell<4>*>(to) = cell;
}

__device__ inline int floor_within(float value, int low, int high) {
    return int(floorf(fminf(fmaxf(value, float(low)), float(high))));
}
