// The share of a sum that one thread adds up; see projection/cuda/strips.py.

constexpr int kStrip = 32;

struct Strip {
  bool inside;
  int plane, column, first, last;
  long long part, parts;  // where its sum goes, and how many there are
};

__device__ inline Strip strip(int planes, int lines, int columns) {
  const int strips = (lines + kStrip - 1) / kStrip;
  Strip s;
  s.part = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  s.parts = (long long)planes * strips * columns;
  s.inside = s.part < s.parts;
  const int index = (int)(s.part / columns);
  s.column = (int)(s.part - (long long)index * columns);
  s.plane = index / strips;
  s.first = index % strips * kStrip;
  s.last = min(s.first + kStrip, lines);
  return s;
}
