// Backprojection into slices. A patch of voxels fills the lanes: being compact, it falls on few
// detector columns, which one window holds. Patches form tiles, and a thread owns a tile.
#pragma once

#include "taps.h"

namespace ISA {

constexpr int kPatchX = kLanes >= 8 ? 4 : 2, kPatchY = kLanes / kPatchX;
constexpr int kTile = 64;

// Lane 0 is a middle voxel, so its column centres the window without a search for the least.
INLINE int patch_x(int lane) { return (lane + kPatchX / 2) % kPatchX; }
INLINE int patch_y(int lane) { return (lane / kPatchX + kPatchY / 2) % kPatchY; }
// No voxel of a patch is farther than this from lane 0.
constexpr float kReachX = kPatchX / 2, kReachY = kPatchY / 2;

template <int Slices>
struct Tile {
    int x0, y0, nx, ny;
    float* sums;  // a patch after another

    static int count(const Sizes& size) { return blocks(size.nx, kTile) * blocks(size.ny, kTile); }

    Tile(const Sizes& size, int number, float* memory) : sums(memory) {
        x0 = number % blocks(size.nx, kTile) * kTile, y0 = number / blocks(size.nx, kTile) * kTile;
        nx = least(kTile, size.nx - x0), ny = least(kTile, size.ny - y0);
        clear(sums, round_up(nx, kPatchX) * round_up(ny, kPatchY) * Slices);
    }

    // Visits the patches row by row for axis 0, and column by column for axis 1. Calls
    // begin(line) before each of those, and work(cell, sums) for each patch, with its voxels'
    // indices across and along the lines.
    template <class Begin, class Work>
    INLINE void for_patches(int axis, Begin begin, Work work) const {
        Vec start[2];
        UNROLL for (int lane = 0; lane < kLanes; ++lane)
            start[0][lane] = y0 + patch_y(lane), start[1][lane] = x0 + patch_x(lane);
        const int count[2] = {blocks(ny, kPatchY), blocks(nx, kPatchX)}, step[2] = {count[1], 1};
        const float size[2] = {kPatchY, kPatchX};
        for (int line = 0; line < count[axis]; ++line) {
            begin(start[axis] + line * size[axis]);
            for (int cell = 0; cell < count[1 - axis]; ++cell)
                work(start[1 - axis] + cell * size[1 - axis],
                     sums + (line * step[axis] + cell * step[1 - axis]) * Slices * kLanes);
        }
    }

    void add_to(float* volume, const Sizes& size) const {
        const int across = blocks(nx, kPatchX);
        for (int y = 0; y < ny; ++y) {
            // Shifting by half a patch is its own inverse.
            const int lane0 = patch_y(y % kPatchY * kPatchX) * kPatchX;
            for (int s = 0; s < Slices; ++s) {
                float row[kTile];
                const float* from = sums + y / kPatchY * across * Slices * kLanes;
                for (int patch = 0; patch < across; ++patch, from += Slices * kLanes) UNROLL
                    for (int x = 0; x < kPatchX; ++x)
                        row[patch * kPatchX + x] = from[sum_index<Slices>(s, lane0 + patch_x(x))];
                float* to = volume + (size_t(s) * size.ny + y0 + y) * size.nx + x0;
                for (int x = 0; x < nx; ++x) to[x] += row[x];
            }
        }
    }
};

}  // namespace ISA
