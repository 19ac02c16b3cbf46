// A sinogram inside a larger array, and the passes that treat each of its readings alike.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>

#include "widest.h"

// The logarithm is the one pass that arithmetic limits, and not memory.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define WITH_AVX512 \
  __attribute__((flatten, target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define WITH_AVX512
#endif

struct Sinogram {
  float* data;
  int views, columns;
  int64_t pitch;

  float* operator[](int view) const { return data + view * pitch; }
};

static inline int mirrored(int index, int length) {
  return std::clamp(index < 0 ? -index : index >= length ? 2 * length - 2 - index : index, 0,
                    length - 1);
}

// Beyond this, sums and filters overflow. Such values mark missing data.
constexpr float kLargest = 1e25f;
constexpr float kInfinity = std::numeric_limits<float>::infinity();

// -ln q to two units in the last place, in operations that vectorise; libm's logf does not.
// It is +inf for q <= 0, -inf for q = inf, and NaN for NaN.
static inline float minus_log(float q) {
  int32_t bits;
  std::memcpy(&bits, &q, 4);
  // ln q = e ln 2 + 2 artanh((m - 1) / (m + 1)), for q = m 2^e with m within sqrt 2 of 1.
  const int32_t exponent = ((bits & 0x7fffffff) - 0x3f3504f3) >> 23;
  bits = int32_t(uint32_t(bits) - (uint32_t(exponent) << 23));
  float m;
  std::memcpy(&m, &bits, 4);
  const float t = (1 - m) / (1 + m), s = t * t;
  const float series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9))));
  const float finite = t * series - float(exponent) * 0.69314718f;
  return q <= 0 ? kInfinity : q < kInfinity ? finite : -q;
}

// The flat-field correction and the logarithm of one line; without `gain`, a copy. Returns whether
// any result is unusable.
template <typename Reading>
WITH_AVX512 static bool convert_line(const Reading* __restrict readings, const float* dark,
                                        const float* gain, float* __restrict out, int columns) {
  int unusable = 0;
  if (gain) {
    for (int c = 0; c < columns; ++c) {
      out[c] = minus_log((float(readings[c]) - dark[c]) / gain[c]);
      unusable |= !(std::abs(out[c]) < kLargest);
    }
  } else {
    for (int c = 0; c < columns; ++c) {
      out[c] = float(readings[c]);
      unusable |= !(std::abs(out[c]) < kLargest);
    }
  }
  return unusable;
}

WIDEST_VECTORS static void subtract_offsets(float* __restrict line, const float* offsets,
                                            int columns) {
  for (int c = 0; c < columns; ++c) line[c] -= offsets[c];
}

WIDEST_VECTORS static void subtract_level(float* line, float level, int columns) {
  for (int c = 0; c < columns; ++c) line[c] -= level;
}

// Each column's mean, and its mean absolute second difference from view to view.
WIDEST_VECTORS static void summarise_views(Sinogram s, int first, int last, float* __restrict mean,
                                           float* __restrict jitter) {
  std::fill_n(mean, s.columns, 0.f), std::fill_n(jitter, s.columns, 0.f);
  for (int view = first; view < last; ++view) {
    const float *line = s[view], *before = s[mirrored(view - 1, s.views)],
                *after = s[mirrored(view + 1, s.views)];
    for (int c = 0; c < s.columns; ++c) {
      mean[c] += line[c];
      jitter[c] += std::abs(before[c] + after[c] - 2 * line[c]);
    }
  }
  for (int c = 0; c < s.columns; ++c) mean[c] /= float(last - first), jitter[c] /= last - first;
}

// p becomes k[0] p + k[1] p^2 + ...; below zero, where there is only noise, k[0] p.
WIDEST_VECTORS static void polynomial_line(float* __restrict line, const float* k, int terms,
                                           int columns) {
  constexpr int kRun = 256;
  for (int first = 0; first < columns; first += kRun) {
    const int count = std::min(kRun, columns - first);
    float sum[kRun], *p = line + first;
    std::fill_n(sum, count, k[terms - 1]);
    for (int term = terms - 2; term >= 0; --term)
      for (int c = 0; c < count; ++c) sum[c] = sum[c] * std::max(p[c], 0.f) + k[term];
    for (int c = 0; c < count; ++c) p[c] *= sum[c];
  }
}
