// One Fourier transform in each vector lane, in place, with exp(+i ...) and no scaling.
//
// No library serves here: FFTW is GPL, and pocketfft, which has no AVX-512, sorts and copies each
// row. Here the frequencies stay scrambled, and the data stay in the lanes from step to step.
#pragma once

#include "gridding.h"
#include "projectors/simd.h"

namespace ISA {

struct Complex {
    Vec re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }

template <int Radix>
INLINE void butterfly(Complex* z) {
    if constexpr (Radix == 2) {
        const Complex a = z[0], b = z[1];
        z[0] = a + b, z[1] = a - b;
    } else if constexpr (Radix == 3) {
        const Complex sum = z[1] + z[2], middle = z[0] - sum * 0.5f;
        const Complex aside = times_i((z[1] - z[2]) * 0.8660254038f);
        z[0] = z[0] + sum, z[1] = middle + aside, z[2] = middle - aside;
    } else if constexpr (Radix == 4) {
        const Complex a = z[0] + z[2], b = z[0] - z[2], c = z[1] + z[3], d = times_i(z[1] - z[3]);
        z[0] = a + c, z[1] = b + d, z[2] = a - c, z[3] = b - d;
    } else if constexpr (Radix == 5) {
        constexpr float cos1 = 0.3090169944f, cos2 = -0.8090169944f;
        constexpr float sin1 = 0.9510565163f, sin2 = 0.5877852523f;
        const Complex a = z[1] + z[4], b = z[2] + z[3], c = z[1] - z[4], d = z[2] - z[3];
        const Complex one = z[0] + a * cos1 + b * cos2, two = z[0] + a * cos2 + b * cos1;
        const Complex up = times_i(c * sin1 + d * sin2), on = times_i(c * sin2 - d * sin1);
        z[0] = z[0] + a + b, z[1] = one + up, z[2] = two + on, z[3] = two - on, z[4] = one - up;
    } else {
        Complex even[] = {z[0], z[2], z[4], z[6]}, odd[] = {z[1], z[3], z[5], z[7]};
        butterfly<4>(even), butterfly<4>(odd);
        odd[1] = (odd[1] + times_i(odd[1])) * 0.7071067812f;
        odd[2] = times_i(odd[2]);
        odd[3] = (times_i(odd[3]) - odd[3]) * 0.7071067812f;
        UNROLL for (int i = 0; i < 4; ++i)
            z[i] = even[i] + odd[i], z[i + 4] = even[i] - odd[i];
    }
}

// Points that lie `stride` floats apart.
struct Points {
    float* data;
    ptrdiff_t stride = 2 * kLanes;
    INLINE Complex& operator[](ptrdiff_t at) const {
        return *reinterpret_cast<Complex*>(data + at * stride);
    }
    INLINE Points from(ptrdiff_t at) const { return {data + at * stride, stride}; }
};

enum Twiddling { kNever, kBefore, kAfter };

// One level of the transforms of `length` points each that make up `total` points.
template <int Radix, Twiddling When>
void pass(Points points, int total, int length, const float* twiddles) {
    const int apart = length / Radix;
    for (int first = 0; first < total; first += length) {
        const float* twiddle = twiddles;
        for (int at = first; at < first + apart; ++at, twiddle += 2 * (Radix - 1)) {
            Complex z[Radix];
            UNROLL for (int r = 0; r < Radix; ++r)
                z[r] = points[at + r * apart];
            if constexpr (When != kBefore) butterfly<Radix>(z);
            if constexpr (When != kNever) {
                UNROLL for (int r = 1; r < Radix; ++r)
                    z[r] = z[r] * Complex{splat(twiddle[2 * r - 2]), splat(twiddle[2 * r - 1])};
            }
            if constexpr (When == kBefore) butterfly<Radix>(z);
            UNROLL for (int r = 0; r < Radix; ++r)
                points[at + r * apart] = z[r];
        }
    }
}

template <Twiddling When>
void pass(int radix, Points points, int total, int length, const float* twiddles) {
    const auto loop = radix == 8   ? pass<8, When>
                      : radix == 5 ? pass<5, When>
                      : radix == 4 ? pass<4, When>
                      : radix == 3 ? pass<3, When>
                                   : pass<2, When>;
    loop(points, total, length, twiddles);
}

// Depth first, until a part fits the first cache.
template <Twiddling When>
void levels(Points points, int total, int length, const int32_t* radices, const float* twiddles) {
    constexpr int kCached = 2048 / kLanes;
    const int radix = *radices, part = length / radix;
    if (part == 1) return pass<kNever>(radix, points, total, length, nullptr);
    if (When == kAfter) pass<When>(radix, points, total, length, twiddles);
    const int together = total > kCached ? part : total;
    for (int first = 0; first < total; first += together)
        levels<When>(points.from(first), together, part, radices + 1,
                     twiddles + 2 * part * (radix - 1));
    if (When == kBefore) pass<When>(radix, points, total, length, twiddles);
}

// Takes the points in order, and leaves them at `places`.
inline void transform(const Fft& fft, Points points) {
    levels<kAfter>(points, fft.length, fft.length, fft.radices, fft.twiddles);
}

// Takes the points at `places`, and leaves them in order.
inline void transform_scrambled(const Fft& fft, Points points) {
    levels<kBefore>(points, fft.length, fft.length, fft.radices, fft.twiddles);
}

}  // namespace ISA
