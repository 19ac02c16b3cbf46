// The matched pair for any trajectory, on the faces of projection/general/faces.py. Each plane of
// voxels is rescaled onto a face, and the face is then warped onto the detector.
#include "rescale.h"

namespace ISA {
namespace {

constexpr int kPlanes = 16;  // that the adjoint takes together
constexpr int kAdjointRows = 32;
constexpr int kBox = 4;  // cells along each side of a pixel's box, at most
// Floats in the faces of one batch: what stays in cache, and the most that threads may add.
constexpr size_t kCached = 4 << 20, kLargest = 256 << 20;

typedef float Four __attribute__((vector_size(16), aligned(4)));

// The volume as planes normal to an axis.
struct Planes {
    int count, height, width;
    Planes(const Sizes& size, int axis)
        : count(axis == 0   ? size.slices
                : axis == 1 ? size.ny
                            : size.nx),
          height(axis == 0 ? size.ny : size.slices),
          width(axis == 2 ? size.ny : size.nx) {}
};

// The faces that share an axis, and room for the images of a batch of them.
struct Group {
    const Face* faces;
    int count = 0, width = 0, height = 0, batch = 0;
    size_t stride = 0, per_face = 0;

    Group(const Faces& scan, int axis, int threads) : faces(scan.faces) {
        const Face* end = scan.faces + scan.count;
        while (faces < end && faces->axis < axis) ++faces;
        for (; faces + count < end && faces[count].axis == axis; ++count)
            width = most(width, faces[count].width), height = most(height, faces[count].height);
        stride = odd_stride(width + kMargin), per_face = stride * (height + kBox);
        const size_t busy = least(size_t(threads), kLargest / per_face);
        batch = least(size_t(count), most(most(busy, size_t(1)), kCached / per_face));
    }
};

INLINE double origin_on(const Shear& shear, int plane) {
    return shear.origin + plane * double(shear.drift);
}
INLINE float scale_on(const Shear& shear, int plane) {
    return shear.step + plane * double(shear.spread);
}

// The boxes on a face of kTile neighbouring pixels. A pixel of another face has no length.
struct Boxes {
    int first[2][kTile];
    float weights[2][kBox][kTile], length[kTile];

    INLINE Boxes(const Faces& scan, const Face& face, int row, int column, int count) {
        for (int i = 0; i < count; i += kLanes) {
            const Vec c = lane_numbers() + float(column + i);
            const auto at = [&](const float* of) { return fma(c, of[0], of[1] * row + of[2]); };
            Vec ray[3], size[3], squares = {};
            UNROLL for (int axis = 0; axis < 3; ++axis) {
                ray[axis] = at(face.ray[axis]);
                size[axis] = max(ray[axis], -ray[axis]) * kTieBreak[axis];
                const Vec mm = ray[axis] * scan.spacing[axis];
                squares = fma(mm, mm, squares);
            }
            const Vec depth = ray[face.axis] * face.sign;
            Ints own = depth > 0;
            UNROLL for (int axis = 0; axis < 3; ++axis)
                own &= axis < face.axis ? size[face.axis] > size[axis]
                                        : size[face.axis] >= size[axis];
            const Vec near = keep(own, 1.0f / depth);
            const float* slope = face.ray[face.axis];
            Vec gain = sqrt(squares) * near;
            UNROLL for (int side = 0; side < 2; ++side) {
                const float* map = face.to_face[side];
                Vec middle = at(map) * near;
                const Vec by_column = fma(middle, -face.sign * slope[0], map[0]);
                const Vec by_row = fma(middle, -face.sign * slope[1], map[1]);
                Vec width = sqrt(fma(by_column, by_column, by_row * by_row)) * near;
                width = clamp(width * scan.aperture, 1, kBox - 1);
                if (side && scan.stacked) middle = splat(row + 0.5f), width = splat(1);
                const float end = side ? face.height : face.width;
                const Vec low = clamp(fma(width, -0.5f, middle), 0, end);
                const Vec high = clamp(fma(width, 0.5f, middle), 0, end);
                const Ints cell = truncate(low);
                const Vec whole = to_float(cell);
                memcpy(first[side] + i, &cell, sizeof cell);
                store(weights[side][0] + i, min(high, whole + 1) - low);
                UNROLL for (int t = 1; t < kBox; ++t)
                    store(weights[side][t] + i, clamp(high - whole - float(t), 0, 1));
                gain = keep(high > low, gain / width);
            }
            store(length + i, gain);
        }
    }
    INLINE Four across(int i) const {
        return Four{weights[0][0][i], weights[0][1][i], weights[0][2][i], weights[0][3][i]};
    }
    INLINE Four* line(float* image, size_t stride, int i, int t) const {
        return reinterpret_cast<Four*>(image + (first[1][i] + t) * stride + first[0][i]);
    }
};

void read_row(const Faces& scan, const Face& face, float* image, size_t stride, int row,
              int columns, float* pixels) {
    for (int column = 0; column < columns; column += kTile) {
        const int count = least(kTile, columns - column);
        const Boxes boxes(scan, face, row, column, count);
        for (int i = 0; i < count; ++i) {
            if (boxes.length[i] == 0) continue;
            Four sum = {};
            UNROLL for (int t = 0; t < kBox; ++t)
                sum += *boxes.line(image, stride, i, t) * boxes.weights[1][t][i];
            sum *= boxes.across(i);
            pixels[column + i] = (sum[0] + sum[2] + (sum[1] + sum[3])) * boxes.length[i];
        }
    }
}

void spread_row(const Faces& scan, const Face& face, float* image, size_t stride, int row,
                int columns, const float* pixels) {
    for (int column = 0; column < columns; column += kTile) {
        const int count = least(kTile, columns - column);
        const Boxes boxes(scan, face, row, column, count);
        // Neighbours overlap, and a load would wait for the store before it.
        for (int phase = 0; phase < 4; ++phase) {
            for (int i = phase; i < count; i += 4) {
                if (boxes.length[i] == 0) continue;
                const Four share = boxes.across(i) * (pixels[column + i] * boxes.length[i]);
                UNROLL for (int t = 0; t < kBox; ++t)
                    *boxes.line(image, stride, i, t) += share * boxes.weights[1][t][i];
            }
        }
    }
}

void copy_plane(const float* volume, const Sizes& size, int axis, int plane, float* to,
                size_t stride, size_t per_plane) {
    const size_t slice = size_t(size.ny) * size.nx;
    if (axis == 2) {
        if (plane % kPlanes) return;
        for (int z = 0; z < size.slices; ++z)
            transpose(volume + z * slice + plane, size.nx, to + z * stride, per_plane, size.ny,
                      least(kPlanes, size.nx - plane));
        return;
    }
    const float* from = volume + plane * (axis ? size.nx : slice);
    for (int row = 0; row < (axis ? size.slices : size.ny); ++row)
        memcpy(to + row * stride, from + row * (axis ? slice : size.nx), size.nx * sizeof(float));
}

void forward_along(int axis, const Faces& scan, const Sizes& size, const float* volume,
                   float* projections) {
    const Group group(scan, axis, size.threads);
    if (!group.count) return;
    const Planes planes(size, axis);
    const size_t stride = odd_stride(planes.width), per_plane = stride * (planes.height | 1);
    const size_t per_thread = round_up(kTile * kTile + rescale_buffer(planes.width), 16);
    const Scratch voxels(per_plane * planes.count + kMargin), images(group.per_face * group.batch);
    const Scratch own(per_thread * size.threads);
    clear(voxels.data + per_plane * planes.count, kMargin);
    const int across = blocks(group.width, kTile), tiles = across * blocks(group.height, kTile);

#pragma omp parallel num_threads(size.threads)
    {
        float* tile = own.data + per_thread * thread_number();
        clear(tile, per_thread);
#pragma omp for nowait
        for (int f = 0; f < group.batch; ++f) clear(images.data + f * group.per_face, group.per_face);
#pragma omp for
        for (int l = 0; l < planes.count; ++l) clear(voxels.data + l * per_plane, per_plane);
#pragma omp for
        for (int l = 0; l < planes.count; ++l)
            copy_plane(volume, size, axis, l, voxels.data + l * per_plane, stride, per_plane);

        for (int first = 0; first < group.count; first += group.batch) {
            const int count = least(group.batch, group.count - first);
            // One tile of neighbouring views in turn, which find their voxels in cache.
#pragma omp for schedule(dynamic)
            for (int task = 0; task < tiles * count; ++task) {
                const Face& face = group.faces[first + task % count];
                const int i = task / count % across * kTile, j = task / count / across * kTile;
                const int width = least(kTile, face.width - i);
                const int height = least(kTile, face.height - j);
                if (width <= 0 || height <= 0) continue;
                clear(tile, kTile * height);
                for (int l = 0; l < planes.count; ++l) {
                    const float u = scale_on(face.across, l), v = scale_on(face.down, l);
                    if (u < kLeastScale || v < kLeastScale) continue;
                    add_rescaled(voxels.data + l * per_plane, stride,
                                 {origin_on(face.across, l) + i * double(u), u, planes.width},
                                 {origin_on(face.down, l) + j * double(v), v, planes.height},
                                 1 / (u * v), tile, width, height, tile + kTile * kTile);
                }
                float* to = images.data + task % count * group.per_face + j * group.stride + i;
                for (int row = 0; row < height; ++row)
                    memcpy(to + row * group.stride, tile + row * kTile, width * sizeof(float));
            }
#pragma omp for
            for (int task = 0; task < count * size.rows; ++task) {
                const int f = task / size.rows, row = task % size.rows;
                const Face& face = group.faces[first + f];
                read_row(scan, face, images.data + f * group.per_face, group.stride, row,
                         size.columns,
                         projections + (size_t(face.view) * size.rows + row) * size.columns);
            }
        }
    }
}

// Adds the tiles of `count` planes from `plane`, whose corner is at (j, i), to the volume.
void add_tiles(const float* tiles, int axis, int plane, int count, int j, int height, int i,
               int width, const Sizes& size, float* volume) {
    const size_t slice = size_t(size.ny) * size.nx, per_tile = kTile * kAdjointRows;
    for (int row = 0; row < height; ++row) {
        const float* from = tiles + row * kTile;
        if (axis == 2) {
            transpose<true>(from, per_tile, volume + (j + row) * slice + size_t(i) * size.nx + plane,
                            size.nx, count, width);
            continue;
        }
        for (int l = 0; l < count; ++l) {
            const size_t z = axis ? j + row : plane + l, y = axis ? plane + l : j + row;
            float* to = volume + z * slice + y * size.nx + i;
            for (int x = 0; x < width; ++x) to[x] += from[l * per_tile + x];
        }
    }
}

void adjoint_along(int axis, const Faces& scan, const Sizes& size, const float* projections,
                   float* volume) {
    // Batches decide the order of the sums, so they must not depend on the threads.
    const Group group(scan, axis, 8);
    if (!group.count) return;
    const Planes planes(size, axis);
    const size_t per_tile = kTile * kAdjointRows;
    const size_t per_thread = round_up(kPlanes * per_tile + rescale_buffer(group.width), 16);
    const Scratch images(group.per_face * group.batch), own(per_thread * size.threads);
    const int across = blocks(planes.width, kTile), deep = blocks(planes.count, kPlanes);
    const int tasks = across * deep * blocks(planes.height, kAdjointRows);

#pragma omp parallel num_threads(size.threads)
    {
        float* tiles = own.data + per_thread * thread_number();
        clear(tiles, per_thread);
        for (int first = 0; first < group.count; first += group.batch) {
            const int count = least(group.batch, group.count - first);
#pragma omp for schedule(dynamic)
            for (int f = 0; f < count; ++f) {
                const Face& face = group.faces[first + f];
                float* image = images.data + f * group.per_face;
                clear(image, group.stride * (face.height + kBox));
                for (int row = 0; row < size.rows; ++row)
                    spread_row(scan, face, image, group.stride, row, size.columns,
                               projections + (size_t(face.view) * size.rows + row) * size.columns);
            }
#pragma omp for schedule(dynamic)
            for (int task = 0; task < tasks; ++task) {
                const int plane = task % deep * kPlanes, depth = least(kPlanes, planes.count - plane);
                const int i = task / deep % across * kTile, j = task / deep / across * kAdjointRows;
                const int width = least(kTile, planes.width - i);
                const int height = least(kAdjointRows, planes.height - j);
                for (int l = 0; l < depth; ++l) clear(tiles + l * per_tile, kTile * height);
                for (int f = 0; f < count; ++f) {
                    const Face& face = group.faces[first + f];
                    for (int l = plane; l < plane + depth; ++l) {
                        const float u = scale_on(face.across, l), v = scale_on(face.down, l);
                        if (u < kLeastScale || v < kLeastScale) continue;
                        add_rescaled(images.data + f * group.per_face, group.stride,
                                     {(i - origin_on(face.across, l)) / u, 1 / u, face.width},
                                     {(j - origin_on(face.down, l)) / v, 1 / v, face.height}, 1,
                                     tiles + (l - plane) * per_tile, width, height,
                                     tiles + kPlanes * per_tile);
                    }
                }
                add_tiles(tiles, axis, plane, depth, j, height, i, width, size, volume);
            }
        }
    }
}

}  // namespace

void vector_forward(const Faces& scan, const Sizes& size, const float* volume, float* projections) {
    for (int axis = 0; axis < 3; ++axis) forward_along(axis, scan, size, volume, projections);
}

void vector_adjoint(const Faces& scan, const Sizes& size, const float* projections, float* volume) {
    for (int axis = 0; axis < 3; ++axis) adjoint_along(axis, scan, size, projections, volume);
}

}  // namespace ISA
