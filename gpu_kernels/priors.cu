// The Huber total variation and its proximal step, a thread a voxel: the twin of
// cpu_kernels/priors/priors.cpp. solvers/prior.py gives the equations.
//
// Images are [slice, y, x]. The dual field is [axis, slice, y, x] with the axes x, y and, where
// sz > 0, z. Differences look forwards and are zero at the far border.

struct Voxel {
  bool inside;
  long long at, size, plane;
  int z, y, x;
  long long right, below, behind;  // offsets of the next voxels; zero at the border
};

__device__ inline Voxel locate(int slices, int rows, int columns, float sz) {
  Voxel v;
  v.at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  v.plane = (long long)rows * columns;
  v.size = v.plane * slices;
  v.inside = v.at < v.size;
  v.z = (int)(v.at / v.plane);
  const int within = (int)(v.at - v.z * v.plane);
  v.y = within / columns;
  v.x = within % columns;
  v.right = v.x + 1 < columns ? 1 : 0;
  v.below = v.y + 1 < rows ? columns : 0;
  v.behind = sz > 0 && v.z + 1 < slices ? v.plane : 0;
  return v;
}

extern "C" __global__ void prior_energy(const float* image, int slices, int rows, int columns,
                                        float sz, float sy, float sx, float* energy, float knee) {
  const Voxel v = locate(slices, rows, columns, sz);
  if (!v.inside) return;
  const float* x = image + v.at;
  const float gx = sx * (x[v.right] - *x), gy = sy * (x[v.below] - *x);
  const float gz = sz * (x[v.behind] - *x);
  const float length = sqrtf(gx * gx + gy * gy + gz * gz), low = fminf(length, knee);
  energy[v.at] = length - low + low * low * (knee > 0 ? 0.5f / knee : 0.0f);
}

// `step` holds one slice for all where `shared` is set, and otherwise every slice.
extern "C" __global__ void prior_descend(float* image, int slices, int rows, int columns, float sz,
                                         float sy, float sx, const float* step, int shared,
                                         const float* dual, const float* start,
                                         const float* gradient, float lowest) {
  const Voxel v = locate(slices, rows, columns, sz);
  if (!v.inside) return;
  const float *px = dual + v.at, *py = px + v.size;
  float pull = gradient[v.at] + sx * ((v.x ? px[-1] : 0.0f) - *px);
  pull += sy * ((v.y ? py[-columns] : 0.0f) - *py);
  if (sz > 0) {
    const float* pz = py + v.size;
    pull += sz * ((v.z ? pz[-v.plane] : 0.0f) - *pz);
  }
  image[v.at] = fmaxf(start[v.at] - step[shared ? v.at - v.z * v.plane : v.at] * pull, lowest);
}

extern "C" __global__ void prior_ascend(const float* image, int slices, int rows, int columns,
                                        float sz, float sy, float sx, const float* step, int shared,
                                        float* dual, float weight, float knee) {
  const Voxel v = locate(slices, rows, columns, sz);
  if (!v.inside) return;
  const float *x = image + v.at, *t = step + (shared ? v.at - v.z * v.plane : v.at);
  float* p = dual + v.at;
  const float longest = fmaxf(fmaxf(*t, t[v.right]), fmaxf(t[v.below], t[shared ? 0 : v.behind]));
  const float inertia = 4 * (sx * sx + sy * sy + sz * sz) * longest;
  const float gx = inertia * p[0] + sx * (x[v.right] - *x);
  const float gy = inertia * p[v.size] + sy * (x[v.below] - *x);
  const float gz = sz > 0 ? inertia * p[2 * v.size] + sz * (x[v.behind] - *x) : 0.0f;
  const float length = sqrtf(gx * gx + gy * gy + gz * gz);
  const float scale = weight / fmaxf(inertia * weight + (knee + 1e-20f), length);
  p[0] = scale * gx;
  p[v.size] = scale * gy;
  if (sz > 0) p[2 * v.size] = scale * gz;
}
