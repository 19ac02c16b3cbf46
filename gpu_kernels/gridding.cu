// Fourier gridding, on the plan of projection/gridding/plan.py. One thread gathers the samples that
// reach one cell of the frequency plane, so no sum depends on the order of the threads.

constexpr int kTaps = 4, kPhaseBits = 9, kPhases = 1 << kPhaseBits;
// No sample further from a cell than this reaches it: half the window's diagonal.
constexpr float kReach = 2.84f, kPi = 3.14159265f;

// What a sample at `place` gives to `cell`, along one axis.
__device__ float share(const float* __restrict__ window, float place, int cell) {
    const int fine = int(floorf(fmaf(place, float(kPhases), 0.5f)));
    const unsigned tap = cell + 1 - (fine >> kPhaseBits);
    return tap < kTaps ? window[(fine & (kPhases - 1)) * kTaps + tap] : 0.0f;
}

// The views are sorted by their lines' angles, and starts[b] of them lie below bin b of a half
// turn. Gives the count below a bin of the first three half turns.
__device__ int views_below(const int* __restrict__ starts, int views, int bin) {
    return bin / views * views + starts[bin % views];
}

// spectra is [view][sample] and plane is [y][x <= cells_x / 2], both complex.
extern "C" __global__ void gather_spectra(const float* __restrict__ spectra,
                                          float* __restrict__ plane,
                                          const float* __restrict__ steps,
                                          const int* __restrict__ starts,
                                          const float* __restrict__ window, float reach_x,
                                          float reach_y, int views, int samples, int cells_y,
                                          int cells_x) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int row = blockIdx.y * blockDim.y + threadIdx.y;
    if (column > cells_x / 2 || row >= cells_y) return;
    // The plane is periodic: every copy of the cell that the samples reach counts.
    const int last_x = int(reach_x + kReach), last_y = int(reach_y + kReach);
    float re = 0, im = 0;
    for (int y = (row + last_y) % cells_y - last_y; y <= last_y; y += cells_y) {
        for (int x = (column + last_x) % cells_x - last_x; x <= last_x; x += cells_x) {
            int first = 0, count = views;
            const float radius = sqrtf(float(x) * x + float(y) * y);
            if (radius > 2 * kReach) {
                float angle = atan2f(float(y), float(x));
                angle += angle < 0 ? 2 * kPi : kPi;
                const float aside = asinf(kReach / radius), per_radian = views / kPi;
                first = views_below(starts, views, int((angle - aside) * per_radian));
                const int end = views_below(starts, views, int((angle + aside) * per_radian) + 1);
                count = min(end - first, views), first %= views;
            }
            for (int view = first; count > 0; --count, view = view + 1 < views ? view + 1 : 0) {
                const float dx = steps[2 * view], dy = steps[2 * view + 1];
                const float per_cell = rsqrtf(dx * dx + dy * dy);
                const float along = (x * dx + y * dy) * per_cell;
                const int low = max(int(ceilf((along - kReach) * per_cell)), 1 - samples);
                const int high = min(int(floorf((along + kReach) * per_cell)), samples - 1);
                const float* spectrum = spectra + size_t(view) * samples * 2;
                // A negative sample is the conjugate, and sample 0 is both.
                for (int k = low; k <= high; ++k) {
                    const float weight = share(window, k * dx, x) * share(window, k * dy, y);
                    const float* value = spectrum + 2 * max(k, -k);
                    re = fmaf(k ? weight : 2 * weight, value[0], re);
                    im = fmaf(k < 0 ? -weight : weight, value[1], im);
                }
            }
        }
    }
    float* cell = plane + (size_t(row) * (cells_x / 2 + 1) + column) * 2;
    cell[0] = re, cell[1] = im;
}
