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

    // Calls work(x, y, sums) for each patch, with its voxels' indices and its sums in registers.
    template <class Work>
    INLINE void for_patches(Work work) const {
        Vec dx, dy;
        UNROLL for (int lane = 0; lane < kLanes; ++lane)
            dx[lane] = patch_x(lane), dy[lane] = patch_y(lane);
        float* place = sums;
        for (int y = y0; y < y0 + ny; y += kPatchY)
            for (int x = x0; x < x0 + nx; x += kPatchX, place += Slices * kLanes) {
                Vec held[Slices];
                UNROLL for (int s = 0; s < Slices; ++s) held[s] = load(place + s * kLanes);
                work(dx + float(x), dy + float(y), held);
                UNROLL for (int s = 0; s < Slices; ++s) store(place + s * kLanes, held[s]);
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
                for (int patch = 0; patch < across; ++patch, from += Slices * kLanes)
                    UNROLL for (int x = 0; x < kPatchX; ++x)
                        row[patch * kPatchX + x] = from[sum_index<Slices>(s, lane0 + patch_x(x))];
                float* to = volume + (size_t(s) * size.ny + y0 + y) * size.nx + x0;
                for (int x = 0; x < nx; ++x) to[x] += row[x];
            }
        }
    }
};

}  // namespace ISA
