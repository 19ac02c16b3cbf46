// Spreads the spectra over a strip of the frequency plane, which is small enough for the cache.
#pragma once

#include "gridding.h"
#include "projectors/support.h"

namespace ISA {

// Floats in a row of a strip, and before its first row.
constexpr int kStripRow = 2 * (kStrip + kSpare), kStripLead = 2 * kSpare;

class Strip {
  public:
    Strip(const Gridding& plan, const Memory& memory, float* work, int first_column)
        : cells(work + kStripLead), plan(plan), memory(memory), first_column(first_column) {}

    // Complex numbers, [y][x].
    float* const cells;

    void fill() {
        const int period = plan.x.fft.length, rows = plan.y.fft.length;
        clear(cells - kStripLead, kStripLead + size_t(rows + kTaps) * kStripRow);
        float reach = 0;
        for (int view = 0; view < plan.views; ++view) reach = most(reach, plan.steps[2 * view]);
        reach = reach * plan.samples + kStrip + kTaps;
        // The plane is periodic, and each sample has its conjugate opposite the origin.
        for (int column = first_column; column < reach; column += period) add_views(column, 1);
        for (int column = first_column; -column < reach; column -= period) add_views(column, -1);
        spread();
        for (int at = 0; at < (kTaps - 1) * kStripRow; ++at)
            cells[at] += cells[size_t(rows) * kStripRow + at];
    }

  private:
    static constexpr int kBatch = 512, kRoom = kBatch + 2 * kLanes, kStreams = 8;
    static constexpr int kPhases = 1 << kPhaseBits;
    // A row of taps, as complex numbers.
    typedef float Taps __attribute__((vector_size(8 * kTaps), aligned(4)));
    typedef double Pairs __attribute__((vector_size(8 * kTaps)));

    const Gridding& plan;
    const Memory& memory;
    const int first_column;
    // Samples that wait to be spread.
    int count = 0, offsets[kRoom], x_phases[kRoom], y_phases[kRoom];
    float values[2 * kRoom];

    static INLINE void put(int* to, Ints value) { memcpy(to, &value, sizeof value); }

    // The samples at `sign` times their place, where they reach the strip that starts at `column`.
    void add_views(int column, int sign) {
        constexpr float kHalo = kTaps / 2 + 0.02f;
        const float left = column - kHalo, right = column + kStrip - 1 + kHalo;
        const float low = sign > 0 ? left : -right, high = sign > 0 ? right : -left;
        const float rows = plan.y.fft.length;
        const Vec conjugating = (truncate(lane_numbers()) & 1) != 0 ? splat(sign) : splat(1);
        for (int view = 0; view < plan.views; ++view) {
            const float dx = plan.steps[2 * view], dy = plan.steps[2 * view + 1];
            if (dx * plan.samples < low) continue;
            const float per_cell = 1 / most(dx, 1e-20f);
            const int start = ceil_within(low * per_cell, 0, plan.samples);
            const int stop = ceil_within(high * per_cell, 0, plan.samples);
            const float* spectrum = memory.spectra + view * memory.spectrum_floats;
            for (int k = start; k < stop; k += kLanes) {
                const float* from = spectrum + 2 * k;
                for (int line = 0; line <= 2 * kLanes; line += 16)
                    __builtin_prefetch(from + 8 * memory.spectrum_floats + line);
                const Vec at = (lane_numbers() + float(k)) * float(sign * kPhases);
                const Ints x = truncate(floor(fma(at, dx, 0.5f)));
                const Ints y = truncate(floor(fma(at, dy, 0.5f)));
                const Ints across = clamp((x >> kPhaseBits) - (column + 1), -kTaps, kStrip);
                const Vec row = to_float((y >> kPhaseBits) - 1);
                const Vec wrapped = row - floor((row + 0.5f) * (1 / rows)) * rows;
                put(offsets + count, truncate(wrapped) * kStripRow + 2 * across);
                put(x_phases + count, (x & (kPhases - 1)) * (2 * kTaps));
                put(y_phases + count, (y & (kPhases - 1)) * (2 * kTaps));
                store(values + 2 * count, load(from) * conjugating);
                store(values + 2 * count + kLanes, load(from + kLanes) * conjugating);
                count += least(kLanes, stop - k);
                if (count >= kBatch) spread();
            }
        }
    }

    // Neighbours overlap, and each would wait for the other's stores: so take distant ones in turn.
    __attribute__((noinline)) void spread() {
        for (; count % kStreams; ++count) {
            offsets[count] = x_phases[count] = y_phases[count] = 0;
            values[2 * count] = values[2 * count + 1] = 0;
        }
        const int each = count / kStreams;
        const float* const window = plan.window;
        float* const origin = cells;
        for (int first = 0; first < each; ++first) {
            UNROLL for (int stream = 0; stream < kStreams; ++stream) {
                const int at = first + stream * each;
                double pair;
                memcpy(&pair, values + 2 * at, sizeof pair);
                const Taps along = (Taps)Pairs{pair, pair, pair, pair} *
                                   *reinterpret_cast<const Taps*>(window + x_phases[at]);
                const float* down = window + y_phases[at];
                float* to = origin + offsets[at];
                UNROLL for (int tap = 0; tap < kTaps; ++tap)
                    *reinterpret_cast<Taps*>(to + tap * kStripRow) += along * down[2 * tap];
            }
        }
        count = 0;
    }
};

}  // namespace ISA
