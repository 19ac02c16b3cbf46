// Where the detector columns of a cone beam meet the pillars of voxels in one tile of the volume.
#pragma once

#include "boxes.h"

namespace ISA {

constexpr int kRaysPerChunk = 16, kLinesPerBand = 4;

// A tile as the runs of one axis cross it: lines from `first` to `last`, and on each of them the
// pillars from `begin` to `end`, out of `length`.
struct Lines {
    int first, last, begin, end, length;
    size_t line_step, step;
};

// The tables of neighbouring rays of a run. Past the last ray, that repeats.
struct Chunk {
    int count;
    float low[kRaysPerChunk], high[kRaysPerChunk], gains[kRaysPerChunk], rises[kRaysPerChunk];

    INLINE Chunk(const Rays& rays, const Run& run, int first, int last)
        : count(least(kRaysPerChunk, last - first)) {
        const auto take = [&](float* to, const float* table) {
            const float* from = table + run.offset + first;
            if (count == kRaysPerChunk)
                memcpy(to, from, kRaysPerChunk * sizeof(float));
            else
                for (int i = 0; i < kRaysPerChunk; ++i) to[i] = from[least(i, count - 1)];
        };
        take(low, rays.edges), take(high, rays.edges + 1);
        take(gains, rays.gains), take(rises, rays.rises);
    }
};

// Where the detector columns of a chunk meet one line.
struct Meetings {
    using Floats = float[kRaysPerChunk];
    using Whole = int[kRaysPerChunk];
    Floats low, high;    // along the line, in voxels
    Floats weight;       // of a unit of overlap, along the line and in height
    Floats shares[3];    // of the first pillars
    Floats start, rise;  // row edge e lies at slice edge start + e * rise
    Floats inverse;
    Whole cell, cells;  // the pillars touched: none if the column misses the tile
    Whole first_slice, last_slice, first_row, last_row;

    INLINE void find(const Rays& rays, const Run& run, const Chunk& chunk, int line,
                     const Lines& lines, const Sizes& size) {
        const float scale = scale_at(run, line);
        const float origin = 0.5f * lines.length + run.slope * (line - run.reference);
        if (scale <= kLeastScale) return void(memset(cells, 0, sizeof cells));
        for (int i = 0; i < kRaysPerChunk; i += kLanes) {
            const auto put = [i](int* to, Ints value) { memcpy(to + i, &value, sizeof value); };
            const auto below = [](Vec place, int most) { return truncate(clamp(place, 0, most)); };
            const Vec from = clamp(fma(load(chunk.low + i), scale, origin), lines.begin, lines.end);
            const Vec to = clamp(fma(load(chunk.high + i), scale, origin), lines.begin, lines.end);
            const Vec step = load(chunk.rises + i) * scale, per_step = 1.0f / step;
            const Vec gain = load(chunk.gains + i) * per_step * (1 / scale), whole = floor(from);
            const Vec bottom = fma(step, -rays.source_row, run.source_slice);
            store(low + i, from), store(high + i, to), store(weight + i, gain);
            store(start + i, bottom), store(rise + i, step), store(inverse + i, per_step);
            UNROLL for (int c = 0; c < 3; ++c)
                store(shares[c] + i,
                      gain * (min(to, whole + float(c + 1)) - max(from, whole + float(c))));
            // A little more than is touched, since resampling rounds in its own way.
            const Ints lowest = below(bottom - 0.01f, size.slices);
            const Ints highest = below(fma(step, size.rows, bottom + 1.01f), size.slices);
            put(first_slice, lowest & -kLanes), put(last_slice, highest);
            put(first_row, below(-bottom * per_step, size.rows) & -kLanes);
            put(last_row, below(fma(float(size.slices) - bottom, per_step, splat(1)), size.rows));
            put(cell, truncate(whole) - lines.begin);
            put(cells, truncate(-floor(-to) - whole) & (from < to) & (lowest < highest));
        }
    }
    INLINE float share(int ray, int i) const {
        if (i < 3) return shares[i][ray];
        const float edge = __builtin_floorf(low[ray]) + i;
        return weight[ray] * (least(high[ray], edge + 1) - edge);
    }
};

// Up to kLinesPerBand lines, from `first` on, under the rays from `ray` on.
struct Band {
    int first, lines, ray, rays;
    Meetings meetings[kLinesPerBand];
};

// Narrows [first, last) to the rays of a run that can touch a tile between two of its lines.
INLINE void clip_rays(const float* edges, const Run& run, const Lines& lines, int one, int other,
                      int& first, int& last) {
    float low = 1e30f, high = -1e30f;
    const int ends[] = {one, other};
    for (int line : ends) {
        const float scale = scale_at(run, line);
        if (scale <= kLeastScale) return;
        const float origin = 0.5f * lines.length + run.slope * (line - run.reference);
        low = least(low, (lines.begin - 0.01f - origin) / scale);
        high = most(high, (lines.end + 0.01f - origin) / scale);
    }
    // The last of the edges from `first` to `last` that lies below a value, or else the first.
    const auto below = [&](float value) {
        int at = first;
        for (int left = last - first + 1; left > 1; left -= left / 2)
            at += edges[at + left / 2] < value ? left / 2 : 0;
        return at;
    };
    const int lowest = below(low), highest = below(high) + (edges[first] < high);
    first = lowest, last = least(last, highest);
}

// Calls work(band) until it has had every meeting of a tile with the rays from `first` to `last`.
template <class Work>
INLINE void for_bands(const Rays& rays, const Run& run, int first, int last, const Lines& lines,
                      const Sizes& size, Work work) {
    const float* edges = rays.edges + run.offset;
    clip_rays(edges, run, lines, lines.first, lines.last - 1, first, last);
    Band band;
    for (band.first = lines.first; first < last && band.first < lines.last;
         band.first += kLinesPerBand) {
        band.lines = least(kLinesPerBand, lines.last - band.first);
        int low = first, high = last;
        clip_rays(edges, run, lines, band.first, band.first + band.lines - 1, low, high);
        for (band.ray = low; band.ray < high; band.ray += kRaysPerChunk) {
            const Chunk chunk(rays, run, band.ray, high);
            band.rays = chunk.count;
            for (int i = 0; i < band.lines; ++i)
                band.meetings[i].find(rays, run, chunk, band.first + i, lines, size);
            work(band);
        }
    }
}

}  // namespace ISA
