// The energy of methods/mar/energy.py and its gradient, for several slices [slice, y, x].
//
// Slice k fills `boxes[2 k]` rows and `boxes[2 k + 1]` columns; beyond them the gradient is zero.
// It has three `edges`, each (step, knee, weight, whether the neighbour is subtracted). All share
// two `wells`, each (centre, width, weight).

#include "strips.cuh"

struct Edge {
  float down, right, energy;  // the derivatives by the two differences, and the term
};

extern "C" __global__ void streak_energy(float* parts, int slices, int rows, int columns,
                                         const float* image, const float* known,
                                         const float* neighbour, const int* boxes,
                                         const float* edges, const float* wells, float noise,
                                         float* gradient) {
  const Strip s = strip(slices, rows, columns);
  if (!s.inside) return;
  const long long first = (long long)s.plane * rows * columns;
  image += first, known += first, neighbour += first, gradient += first;
  const int height = boxes[2 * s.plane], width = boxes[2 * s.plane + 1], x = s.column;
  float energy = 0;
  for (int y = s.first; y < s.last; ++y) {
    float slope = 0;
    const bool boxed = y < height && x < width;
    for (const float* e = edges + 12 * s.plane; boxed && e < edges + 12 * s.plane + 12; e += 4) {
      const int step = (int)e[0];
      const float knee = e[1], weight = e[2] * knee, guided = e[3];
      if (weight == 0) continue;
      const auto edge = [&](int v, int u) {
        if (v < 0 || u < 0 || v + step >= height || u + step >= width) return Edge{0, 0, 0};
        const auto value = [&](int at) { return image[at] - guided * neighbour[at]; };
        const int at = v * columns + u, below = at + step * columns, beside = at + step;
        const float down = (value(below) - value(at)) * known[below] * known[at];
        const float right = (value(beside) - value(at)) * known[beside] * known[at];
        const float size = sqrtf(down * down + right * right + noise * noise);
        const float pull = weight / (size * (size + knee));
        return Edge{down * pull, right * pull, weight * logf((size + knee) / (knee + noise))};
      };
      const Edge own = edge(y, x);
      energy += own.energy;
      slope += edge(y - step, x).down + edge(y, x - step).right - own.down - own.right;
    }
    for (const float* w = wells; boxed && w < wells + 6; w += 3) {
      const float off = image[y * columns + x] - w[0], square = w[1] * w[1];
      const float well = known[y * columns + x] / (off * off + square);
      energy += w[2] * w[1] * (1 - square * well);
      slope += 2 * w[2] * w[1] * square * well * well * off;
    }
    gradient[y * columns + x] = slope;
  }
  parts[s.part] = energy;
}
