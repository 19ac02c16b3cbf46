// Sums along bundles of 8 parallel rays one column apart, and their transpose.
//
// `lines[2 b]` is the column of bundle b's first ray in row 0, and `lines[2 b + 1]` its change a
// row, both with 16 binary places. `taps` holds four weights for each of 64 fractions of a column.
// Bundles that follow each other in memory either adjoin, or have two unused rays at their ends.

#define RAYS 8

// The column of the bundle's first ray in `row`, or -1 where the bundle has left the image.
__device__ inline int crossing(const int* line, int row, int width, int* phase) {
  const int position = line[0] + row * line[1], column = position >> 16;
  *phase = 4 * (position >> 10 & 63);
  return column >= 1 && column + RAYS + 2 <= width ? column : -1;
}

extern "C" __global__ void trace_gather(const float* image, float* values, const int* lines,
                                        const float* taps, int bundles, int rows, int width) {
  const int ray = blockIdx.x * blockDim.x + threadIdx.x;
  if (ray >= bundles * RAYS) return;
  float sum = 0;
  for (int row = 0, phase; row < rows; ++row) {
    const int column = crossing(lines + 2 * (ray / RAYS), row, width, &phase);
    if (column < 0) continue;
    const float* pixel = image + (long long)row * width + column + ray % RAYS;
    for (int tap = 0; tap < 4; ++tap) sum += taps[phase + tap] * pixel[tap - 1];
  }
  values[ray] = sum;
}

extern "C" __global__ void trace_spread(float* image, const float* values, const int* lines,
                                        const float* taps, int bundles, int rows, int width) {
  const int x = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y * blockDim.y + threadIdx.y;
  if (x >= width || row >= rows) return;
  float sum = 0;
  for (int b = 0, phase; b < bundles; ++b) {
    const int column = crossing(lines + 2 * b, row, width, &phase);
    if (column < 0 || x < column || x >= column + RAYS) continue;
    for (int tap = 0; tap < 4; ++tap) {
      const int ray = b * RAYS + x - column + 1 - tap;
      if (ray >= 0 && ray < bundles * RAYS) sum += taps[phase + tap] * values[ray];
    }
  }
  image[(long long)row * width + x] = sum;
}
