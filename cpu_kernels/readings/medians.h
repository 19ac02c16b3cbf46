// Medians and ranks by sorting networks, with neighbouring columns in the vector lanes.
// SciPy has no vectorised running median.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "lines.h"

constexpr int kLanes = 8, kWindow = 17, kMostRanks = 24;
using Lanes = float __attribute__((vector_size(4 * kLanes), aligned(4), may_alias));

// Calls visit(i, j) for each comparison of Batcher's merge exchange sort of `count` values.
template <typename Visit>
constexpr void merge_exchange(int count, Visit visit) {
  for (int p = 1; p < count; p *= 2)
    for (int k = p; k >= 1; k /= 2)
      for (int j = k % p; j + k < count; j += 2 * k)
        for (int i = j; i < j + k && i + k < count; ++i)
          if (i / (2 * p) == (i + k) / (2 * p)) visit(i, i + k);
}

template <int Count>
struct Network {
  int low[Count * Count] = {}, high[Count * Count] = {}, size = 0;
  constexpr Network() {
    merge_exchange(Count, [this](int i, int j) { low[size] = i, high[size++] = j; });
  }
};
template <int Count>
constexpr Network<Count> kNetwork;

static inline void order(Lanes& a, Lanes& b) {
  const Lanes least = a < b ? a : b;
  b = a > b ? a : b, a = least;
}

template <int Count, size_t... Step>
static inline void sort_lanes(Lanes (&v)[Count], std::index_sequence<Step...>) {
  (order(v[kNetwork<Count>.low[Step]], v[kNetwork<Count>.high[Step]]), ...);
}

template <int Count>
static inline void sort_lanes(Lanes (&v)[Count]) {
  sort_lanes(v, std::make_index_sequence<kNetwork<Count>.size>());
}

// The median of the `kWindow` values about each of `line`, which is mirrored at its ends.
WIDEST_VECTORS static void running_median_line(const float* line, float* out, int columns) {
  constexpr int kHalf = kWindow / 2;
  std::vector<float> padded(columns + kWindow + kLanes);
  std::copy_n(line, columns, &padded[kHalf]);
  for (int i = 1; i <= kHalf; ++i) {
    padded[kHalf - i] = line[mirrored(-i, columns)];
    padded[kHalf + columns - 1 + i] = line[mirrored(columns - 1 + i, columns)];
  }
  for (int c = 0; c < columns; c += kLanes) {
    Lanes window[kWindow];
#pragma GCC unroll 32
    for (int i = 0; i < kWindow; ++i) window[i] = *(const Lanes*)&padded[c + i];
    sort_lanes(window);
    const Lanes middle = window[kHalf];
    if (c + kLanes <= columns)
      *(Lanes*)(out + c) = middle;
    else
      std::memcpy(out + c, &middle, 4 * (columns - c));
  }
}

// Narrow peaks and dips of a profile. The slope goes first, since a median cannot see a stripe on
// it. The slope is taken over several columns, so that the stripes themselves add little to it.
static void narrow_detail_line(const float* profile, float* detail, int columns) {
  std::vector<float> level(columns), smooth(columns);
  for (int c = 0; c < columns; ++c) {
    const int left = std::clamp(c - 3, 0, columns - 6);
    level[c] = (profile[left + 5] - profile[left]) / 5;
  }
  running_median_line(level.data(), smooth.data(), columns);
  double climbed = 0;
  for (int c = 0; c < columns; ++c) level[c] = float(profile[c] - (climbed += smooth[c]));
  running_median_line(level.data(), smooth.data(), columns);
  for (int c = 0; c < columns; ++c) detail[c] = level[c] - smooth[c];
}

// Sorts each column of at most `kMostRanks` rows.
WIDEST_VECTORS static void sort_columns(const float* values, float* out, int rows, int columns) {
  for (int start = 0; start < columns; start += kLanes) {
    const int c = std::min(start, columns - kLanes);
    Lanes column[kMostRanks];
    for (int i = 0; i < kMostRanks; ++i)
      column[i] = i < rows ? *(const Lanes*)(values + size_t(i) * columns + c) : kInfinity - Lanes{};
    sort_lanes(column);
    for (int i = 0; i < rows; ++i) *(Lanes*)(out + size_t(i) * columns + c) = column[i];
  }
}
