// Finding zingers in line integrals, where they are narrow dips that last for one view.
// preprocess/signal/zingers.py gives the reasons for the tests.
#pragma once

#include <vector>

#include "lines.h"

struct ZingerTest {
  int reach;        // columns that a point of the object can move between views
  float deviations; // least depth, in standard deviations of the readings around
  float least;      // and in line integrals
  float ceiling;    // only line integrals below this are tried
};

struct Zinger {
  int view, column;
  float replacement;
};

template <size_t Count>
static float median_of(float (&values)[Count]) {
  std::nth_element(values, values + Count / 2, values + Count);
  return values[Count / 2];
}

// The full test, for the few readings that pass the quick one.
__attribute__((noinline)) static void try_zinger(Sinogram s, int view, int column, ZingerTest test,
                                                 std::vector<Zinger>& found) {
  const auto at = [&](int dv, int dc) {
    return s[mirrored(view + dv, s.views)][mirrored(column + dc, s.columns)];
  };
  const float value = at(0, 0);
  const auto side = [&](int d) { return std::max({at(0, d), at(0, 2 * d), at(0, 3 * d)}); };
  const float depth = std::min(side(-1), side(1)) - value;
  if (!(depth > test.least)) return;

  float before = kInfinity, after = kInfinity;
  for (int dc = -test.reach; dc <= test.reach; ++dc)
    before = std::min(before, at(-1, dc)), after = std::min(after, at(1, dc));
  const float novelty = std::max(before, after) - value;
  if (!(novelty > 0.25f * depth)) return;

  float bends[36], changes[18];
  int bend = 0, change = 0;
  for (int dc = -4; dc <= 4; ++dc) {
    for (int dv : {-2, -1, 1, 2})
      bends[bend++] = std::abs(at(dv, dc - 1) - 2 * at(dv, dc) + at(dv, dc + 1));
    for (int dv : {-1, 1}) changes[change++] = std::abs(at(dv, dc) - at(2 * dv, dc));
  }
  // The medians of normal values' second and first differences are 1.65 and 0.95 deviations.
  const float noise = median_of(bends) / 1.65f, unrest = median_of(changes) / 0.95f;
  if (!(depth > test.deviations * std::max(noise, unrest / 2) &&
        novelty > test.deviations / 2 * noise))
    return;

  // Interpolate in the direction along which the sinogram changes least.
  float least = kInfinity, replacement = value + depth;
  const int directions[4][2] = {{1, 0}, {0, 1}, {1, 1}, {1, -1}};
  for (const auto& [dv, dc] : directions) {
    const float a = at(dv, dc), b = at(-dv, -dc);
    if (std::min(a, b) > value + depth / 2 && std::abs(a - b) < least)
      least = std::abs(a - b), replacement = (a + b) / 2;
  }
  found.push_back({view, column, replacement});
}

// Lists the zingers of a few dozen views.
WIDEST_VECTORS static void find_zingers(Sinogram s, ZingerTest test, std::vector<Zinger>& found) {
  const int columns = s.columns;
  std::vector<float> limits;
  for (int view = 0; view < s.views; ++view) {
    const float *line = s[view], *before = s[mirrored(view - 1, s.views)],
                *after = s[mirrored(view + 1, s.views)];
    if (limits.empty()) {
      int any = 0;
      for (int c = 0; c < columns; ++c) any |= line[c] < test.ceiling;
      if (!any) continue;
      // A dip must stand out from its column's usual change between views.
      limits.resize(columns);
      float* __restrict sums = limits.data();
      for (int v = 1; v < s.views; ++v) {
        const float *a = s[v - 1], *b = s[v];
        for (int c = 0; c < columns; ++c) sums[c] += std::abs(a[c] - b[c]);
      }
      const float factor = std::min(7.f, s.views / 3.f) / std::max(1, s.views - 1);
      for (int c = 0; c < columns; ++c) sums[c] = std::max(sums[c] * factor, test.least);
    }
    const float* limit = limits.data();
    const auto dips = [&](int c) {
      return int(before[c] + after[c] - 2 * line[c] > limit[c]) & int(line[c] < test.ceiling);
    };
    constexpr int kRun = 64;
    for (int start = 0; start < columns; start += kRun) {
      const int stop = std::min(columns, start + kRun);
      int any = 0;
      for (int c = start; c < stop; ++c) any |= dips(c);
      for (int c = start; any && c < stop; ++c)
        if (dips(c)) try_zinger(s, view, c, test, found);
    }
  }
}
