// Sums along bundles of 8 parallel rays one column apart, and their transpose, in several images.
//
// `lines[2 b]` is the column of bundle b's first ray in row 0, and `lines[2 b + 1]` its change a
// row, both with 16 binary places. `taps` holds four weights for each of 64 fractions of a column.
// Bundles that follow each other in memory either adjoin, or have two unused rays at their ends.
// Each image has `bundles` of them, and three `limits`: its rows, and the range of columns in which
// a bundle's first ray counts.

constexpr int kRays = 8;

// The column of the bundle's first ray in `row`, or -1 where the bundle has left the image.
__device__ inline int crossing(const int* line, const int* limits, int row, int* phase) {
  const int position = line[0] + row * line[1], column = position >> 16;
  *phase = 4 * (position >> 10 & 63);
  return column >= limits[1] && column < limits[2] ? column : -1;
}

extern "C" __global__ void trace_gather(const float* images, float* values, const int* lines,
                                        const int* limits, const float* taps, int bundles, int rows,
                                        int width) {
  const int ray = blockIdx.x * blockDim.x + threadIdx.x, image = blockIdx.y;
  if (ray >= bundles * kRays) return;
  const int* line = lines + 2 * (image * bundles + ray / kRays);
  limits += 3 * image, images += (long long)image * rows * width + ray % kRays;
  float sum = 0;
  for (int row = 0, phase; row < limits[0]; ++row) {
    const int column = crossing(line, limits, row, &phase);
    if (column < 0) continue;
    const float* pixel = images + row * width + column;
    for (int tap = 0; tap < 4; ++tap) sum += taps[phase + tap] * pixel[tap - 1];
  }
  values[image * bundles * kRays + ray] = sum;
}

// A block is a tile of pixels. The bundles that cross tile t are `near[starts[t]]` and on.
extern "C" __global__ void trace_spread(float* images, const float* values, const int* lines,
                                        const int* limits, const float* taps, int bundles, int rows,
                                        int width, const int* starts, const int* near) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y * blockDim.y + threadIdx.y;
  if (x >= width || row >= rows) return;
  const int image = blockIdx.z, tile = (image * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
  lines += 2 * image * bundles, limits += 3 * image, values += image * bundles * kRays;
  float sum = 0;
  for (int k = starts[tile], phase; k < starts[tile + 1] && row < limits[0]; ++k) {
    const int b = near[k], column = crossing(lines + 2 * b, limits, row, &phase);
    if (column < 0 || x < column || x >= column + kRays) continue;
    for (int tap = 0; tap < 4; ++tap) {
      const int ray = b * kRays + x - column + 1 - tap;
      if (ray >= 0 && ray < bundles * kRays) sum += taps[phase + tap] * values[ray];
    }
  }
  images[((long long)image * rows + row) * width + x] = sum;
}

// The mean of each ray's value and of those of its two `neighbours`, which are -1 where it has none.
extern "C" __global__ void trace_blend(float* out, const float* values, const int* neighbours,
                                       int size) {
  const int ray = blockIdx.x * blockDim.x + threadIdx.x;
  if (ray >= size) return;
  const int ahead = neighbours[ray], behind = neighbours[size + ray];
  out[ray] = (values[ray] + (ahead < 0 ? 0 : values[ahead]) + (behind < 0 ? 0 : values[behind])) / 3;
}
