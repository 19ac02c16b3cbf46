// Integrates moved tissue over voxels. Each voxel gathers from the tetrahedra that touch it, so
// there are no atomics and the result is deterministic. cpu_kernels/mesh compiles this same file.
//
// Coordinates are (z, y, x). y and x count voxels; slice k reaches from edges[k] to edges[k + 1].
// The layout of an element's record and of the bins is that of methods/ct4d/voxels.py.

#define BIN 4
#define RECORD 32
#define ORIGIN 16  // after four barycentric coordinates, each as (d/dz, d/dy, d/dx, value at 0)
#define GAIN 28    // after the three coordinates at rest, in the same form
#define SPREAD 29

struct Tissue {
  const float* density;  // at rest, [z, y, x]
  const double* edges;
  int nz, ny, nx;
};

__device__ inline int clamp_index(int index, int size) {
  return index < 0 ? 0 : index >= size ? size - 1 : index;
}

__device__ inline double affine(const double* row, double z, double y, double x) {
  return row[0] * z + row[1] * y + row[2] * x + row[3];
}

// Catmull-Rom taps: they keep vessels sharp, and give a voxel back exactly at its centre.
__device__ inline void cubic_taps(double position, int size, int* index, float* weight) {
  position = position < 0 ? 0 : position > size - 1 ? size - 1 : position;
  const int below = (int)position;
  const float t = (float)(position - below), s = 1 - t;
  weight[0] = -0.5f * t * s * s;
  weight[1] = 1 + t * t * (1.5f * t - 2.5f);
  weight[2] = 1 + s * s * (1.5f * s - 2.5f);
  weight[3] = -0.5f * s * t * t;
  for (int i = 0; i < 4; ++i) index[i] = clamp_index(below - 1 + i, size);
}

// The density at rest of the tissue that `element` has moved to (z, y, x), in slice `slice`.
__device__ inline float density_at_rest(const Tissue& tissue, const double* element, int slice,
                                        double z, double y, double x) {
  const double height = affine(element + ORIGIN, z, y, x);
  const double* edges = tissue.edges;
  while (slice > 0 && height < edges[slice]) --slice;
  while (slice < tissue.nz - 1 && height > edges[slice + 1]) ++slice;
  int k[4], j[4], i[4];
  float wk[4], wj[4], wi[4];
  cubic_taps(slice - 0.5 + (height - edges[slice]) / (edges[slice + 1] - edges[slice]), tissue.nz,
             k, wk);
  cubic_taps(affine(element + ORIGIN + 4, z, y, x), tissue.ny, j, wj);
  cubic_taps(affine(element + ORIGIN + 8, z, y, x), tissue.nx, i, wi);
  float columns[4] = {0, 0, 0, 0};
  for (int a = 0; a < 4; ++a)
    for (int b = 0; b < 4; ++b) {
      const float* row = tissue.density + ((long long)k[a] * tissue.ny + j[b]) * tissue.nx;
      for (int c = 0; c < 4; ++c) columns[c] += wk[a] * wj[b] * row[i[c]];
    }
  return wi[0] * columns[0] + wi[1] * columns[1] + wi[2] * columns[2] + wi[3] * columns[3];
}

// Which of 32 quadrature points, from `first` on, lie inside all four faces. The 64 points of a
// voxel are the lattice n (1, 19, 29) / 64. No two share a coordinate, so a face along the voxel
// grid is resolved to 1/64 voxel, where 4 x 4 x 4 points would give 1/4.
__device__ inline unsigned points_inside(const float (*faces)[4], int first) {
  unsigned inside = 0;
  for (int bit = 0; bit < 32; ++bit) {
    const int n = first + bit;
    const float z = n - 31.5f, y = (n * 19 & 63) - 31.5f, x = (n * 29 & 63) - 31.5f;
    unsigned within = 1;
    for (int f = 0; f < 4; ++f)
      within &= faces[f][0] * z + faces[f][1] * y + faces[f][2] * x + faces[f][3] >= 0;
    inside |= within << bit;
  }
  return inside;
}

// The quadrature points of the voxel at (z, y, x) that lie in `element`, one bit each.
__device__ inline unsigned long long overlap(const double* element, double z, double y, double x,
                                             double thickness) {
  float faces[4][4];
  bool whole = true;
  for (int f = 0; f < 4; ++f) {
    const double* face = element + 4 * f;
    const double reach = 0.5 * (fabs(face[0]) * thickness + fabs(face[1]) + fabs(face[2]));
    const double centre = affine(face, z, y, x);
    if (centre < -reach) return 0;
    whole &= centre >= reach;
    faces[f][0] = (float)(face[0] * thickness / 64);
    faces[f][1] = (float)(face[1] / 64);
    faces[f][2] = (float)(face[2] / 64);
    // Neighbours overlap by more than the rounding, so that no point falls between them.
    faces[f][3] = (float)(centre + 1e-5 * reach);
  }
  if (whole) return ~0ull;
  return points_inside(faces, 0) | (unsigned long long)points_inside(faces, 32) << 32;
}

__device__ inline int count_bits(unsigned long long bits) {
  bits -= bits >> 1 & 0x5555555555555555ull;
  bits = (bits & 0x3333333333333333ull) + (bits >> 2 & 0x3333333333333333ull);
  return (int)(((bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0full) * 0x0101010101010101ull >> 56);
}

// Mean density of the moved tissue over voxel (k, j, i), and the share of it that the mesh covers.
__device__ inline void integrate_voxel(const Tissue& tissue, const double* elements,
                                       const long long* starts, const int* members, int k, int j,
                                       int i, float* moved, float* cover) {
  const long long bins_y = (tissue.ny + BIN - 1) / BIN, bins_x = (tissue.nx + BIN - 1) / BIN;
  const long long bin = (k / BIN * bins_y + j / BIN) * bins_x + i / BIN;
  const double thickness = tissue.edges[k + 1] - tissue.edges[k];
  const double z = tissue.edges[k] + thickness / 2;
  unsigned long long open = ~0ull;
  float sum = 0;
  for (long long m = starts[bin]; m < starts[bin + 1] && open; ++m) {
    const double* element = elements + (long long)members[m] * RECORD;
    const unsigned long long points = overlap(element, z, j, i, thickness) & open;
    if (!points) continue;
    open &= ~points;
    // The CT holds voxel means already, so one sample stands for the voxel. Only where tissue is
    // squeezed does a voxel draw on more than one voxel at rest.
    const double* spread = element + SPREAD;
    const int samples = spread[0] + spread[1] + spread[2] > 0 ? 8 : 1;
    float density = 0;
    for (int s = 0; s < samples; ++s)
      density += density_at_rest(tissue, element, k, z + (s & 4 ? 1 : -1) * spread[0] * thickness,
                                 j + (s & 2 ? 1 : -1) * spread[1],
                                 i + (s & 1 ? 1 : -1) * spread[2]);
    sum += count_bits(points) * (float)element[GAIN] * density / samples;
  }
  const long long voxel = ((long long)k * tissue.ny + j) * tissue.nx + i;
  moved[voxel] = sum / 64;
  cover[voxel] = count_bits(~open) / 64.0f;
}

#ifndef MESH_ON_CPU
extern "C" __global__ void integrate_mesh(const float* density, const double* edges,
                                          const double* elements, const long long* starts,
                                          const int* members, float* moved, float* cover, int nz,
                                          int ny, int nx) {
  const int i = blockIdx.x * blockDim.x + threadIdx.x;
  const int j = blockIdx.y * blockDim.y + threadIdx.y;
  const int k = blockIdx.z * blockDim.z + threadIdx.z;
  if (i >= nx || j >= ny || k >= nz) return;
  const Tissue tissue = {density, edges, nz, ny, nx};
  integrate_voxel(tissue, elements, starts, members, k, j, i, moved, cover);
}
#endif
