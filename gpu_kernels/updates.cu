// Updates of a solver's arrays that would each take several passes, and temporaries, in CuPy.

// out = a + factor b, with `factors[i]` for the i-th run of `run` values, of which `count` repeat.
extern "C" __global__ void add_scaled(float* out, const float* a, const float* b,
                                      const double* factors, float scale, long long size,
                                      long long run, int count) {
  const long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (at < size) out[at] = a[at] + (float)(factors[at / run % count] * scale) * b[at];
}

// out = top / bottom, and 0 where `bottom` is not above 0.
extern "C" __global__ void divide_sums(double* out, const double* top, const double* bottom,
                                       int size) {
  const int at = blockIdx.x * blockDim.x + threadIdx.x;
  if (at < size) out[at] = bottom[at] > 0 ? top[at] / bottom[at] : 0.0;
}

// For each of `gaps` in turn, moves the slices on its two sides towards each other.
extern "C" __global__ void tie_slices(float* image, const int* gaps, const float* shares, int count,
                                      float rate, int plane) {
  const int at = blockIdx.x * blockDim.x + threadIdx.x;
  if (at >= plane) return;
  for (int k = 0; k < count; ++k) {
    float* below = image + (long long)gaps[k] * plane + at;
    const float flow = (below[plane] - *below) * (rate * shares[k]);
    *below += flow, below[plane] -= flow;
  }
}
