/* Four doubles at a time. The compiler lowers these to AVX2, SSE2 or NEON. */
#ifndef LRSS_SIMD_H
#define LRSS_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

typedef double vec4 __attribute__((vector_size(32)));
typedef uint64_t bits4 __attribute__((vector_size(32)));

#define LRSS_INLINE static inline __attribute__((always_inline))

LRSS_INLINE vec4 splat(double a) { return (vec4){a, a, a, a}; }
LRSS_INLINE vec4 make4(double a, double b, double c, double d) { return (vec4){a, b, c, d}; }
LRSS_INLINE vec4 load(const double *p) { vec4 v; memcpy(&v, p, sizeof v); return v; }
LRSS_INLINE void store(double *p, vec4 v) { memcpy(p, &v, sizeof v); }
LRSS_INLINE void add_to(double *p, vec4 v) { store(p, load(p) + v); }
LRSS_INLINE double lane(vec4 v, int i) { return v[i]; }
LRSS_INLINE uint64_t bits_lane(bits4 v, int i) { return v[i]; }
LRSS_INLINE bits4 as_bits(vec4 v) { return (bits4)v; }
LRSS_INLINE vec4 as_vec(bits4 v) { return (vec4)v; }
LRSS_INLINE void prefetch(const double *p, int ahead) {
    __builtin_prefetch((const void *)((uintptr_t)p + sizeof(double) * ahead));
}

/* vmin and vmax return b where a is NaN. blend takes from b the lanes set in a constant mask. */
#ifdef __AVX2__
#define blend _mm256_blend_pd
LRSS_INLINE vec4 vmin(vec4 a, vec4 b) { return _mm256_min_pd(a, b); }
LRSS_INLINE vec4 vmax(vec4 a, vec4 b) { return _mm256_max_pd(a, b); }
LRSS_INLINE vec4 vsqrt(vec4 a) { return _mm256_sqrt_pd(a); }
LRSS_INLINE vec4 vfloor(vec4 a) { return _mm256_floor_pd(a); }
LRSS_INLINE bits4 multiply_halves(bits4 a) {
    return (bits4)_mm256_mul_epu32((__m256i)a, (__m256i)(a >> 32));
}
/* Stores a's integer parts, and returns them. */
LRSS_INLINE vec4 truncate_to(int *p, vec4 a) {
    __m128i whole = _mm256_cvttpd_epi32(a);
    memcpy(p, &whole, sizeof whole);
    return _mm256_cvtepi32_pd(whole);
}
LRSS_INLINE void transpose(vec4 a, vec4 b, vec4 c, vec4 d, vec4 *out) {
    vec4 ab0 = _mm256_unpacklo_pd(a, b), ab1 = _mm256_unpackhi_pd(a, b);
    vec4 cd0 = _mm256_unpacklo_pd(c, d), cd1 = _mm256_unpackhi_pd(c, d);
    out[0] = _mm256_insertf128_pd(ab0, _mm256_castpd256_pd128(cd0), 1);
    out[1] = _mm256_insertf128_pd(ab1, _mm256_castpd256_pd128(cd1), 1);
    out[2] = _mm256_permute2f128_pd(ab0, cd0, 0x31);
    out[3] = _mm256_permute2f128_pd(ab1, cd1, 0x31);
}
#else
#define LRSS_EACH(type, expression) \
    type v; for (int i = 0; i < 4; i++) v[i] = expression; return v
LRSS_INLINE vec4 blend(vec4 a, vec4 b, int mask) {
    return make4((mask & 1 ? b : a)[0], (mask & 2 ? b : a)[1],
                 (mask & 4 ? b : a)[2], (mask & 8 ? b : a)[3]);
}
LRSS_INLINE vec4 vmin(vec4 a, vec4 b) { LRSS_EACH(vec4, a[i] < b[i] ? a[i] : b[i]); }
LRSS_INLINE vec4 vmax(vec4 a, vec4 b) { LRSS_EACH(vec4, a[i] > b[i] ? a[i] : b[i]); }
LRSS_INLINE vec4 vsqrt(vec4 a) { LRSS_EACH(vec4, sqrt(a[i])); }
LRSS_INLINE vec4 vfloor(vec4 a) { LRSS_EACH(vec4, floor(a[i])); }
LRSS_INLINE bits4 multiply_halves(bits4 a) { return (a & 0xffffffffu) * (a >> 32); }
LRSS_INLINE vec4 truncate_to(int *p, vec4 a) { LRSS_EACH(vec4, p[i] = (int)a[i]); }
LRSS_INLINE void transpose(vec4 a, vec4 b, vec4 c, vec4 d, vec4 *out) {
    for (int i = 0; i < 4; i++) out[i] = make4(a[i], b[i], c[i], d[i]);
}
#endif

/* For positive normal a = mantissa(a) * 2^exponent(a), with the mantissa in [1, 2). */
LRSS_INLINE vec4 mantissa(vec4 a) {
    return as_vec((as_bits(a) & 0x000fffffffffffffull) | 0x3ff0000000000000ull);
}
LRSS_INLINE vec4 exponent(vec4 a) {
    return as_vec((as_bits(a) >> 52) | 0x4330000000000000ull) - (4503599627370496.0 + 1023.0);
}

/* Lane by lane: a < b ? yes : no. */
LRSS_INLINE vec4 if_less(vec4 a, vec4 b, vec4 yes, vec4 no) {
    bits4 mask = (bits4)(a < b);
    return as_vec((as_bits(yes) & mask) | (as_bits(no) & ~mask));
}
LRSS_INLINE vec4 vabs(vec4 a) { return as_vec(as_bits(a) & 0x7fffffffffffffffull); }

/* For |a| <= 700: 2^k exp(r), with Taylor's series for |r| <= log(2) / 2. */
LRSS_INLINE vec4 vexp(vec4 a) {
    vec4 shifted = a * 1.4426950408889634 + 6755399441055744.0;  /* k is now in the low bits */
    vec4 k = shifted - 6755399441055744.0;
    vec4 r = (a - k * 0.6931471803691238) - k * 1.9082149292705877e-10, s = r * r, t = s * s;
    vec4 low = (1.0 / 2 + r * (1.0 / 6)) + s * (1.0 / 24 + r * (1.0 / 120));
    vec4 middle = (1.0 / 720 + r * (1.0 / 5040)) + s * (1.0 / 40320 + r * (1.0 / 362880));
    vec4 high = (1.0 / 3628800 + r * (1.0 / 39916800))
        + s * (1.0 / 479001600 + r * (1.0 / 6227020800.0));
    vec4 series = 1.0 + (r + s * (low + t * (middle + t * high)));
    return series * as_vec((as_bits(shifted) + 1023) << 52);
}

/* log((1 + z) / (1 - z)), for |z| <= 0.1716. */
LRSS_INLINE vec4 twice_atanh(vec4 z) {
    vec4 s = z * z, t = s * s, u = t * t;
    vec4 low = (2.0 / 3 + s * (2.0 / 5)) + t * (2.0 / 7 + s * (2.0 / 9));
    vec4 high = (2.0 / 11 + s * (2.0 / 13)) + t * (2.0 / 15 + s * (2.0 / 17)) + u * (2.0 / 19);
    return z * (2.0 + s * (low + u * high));
}

/* For positive normal a. `less_one` is a - 1, with any digits that a itself has lost. */
LRSS_INLINE vec4 log_given(vec4 a, vec4 less_one) {
    vec4 k = exponent(a * 1.4142135623730951), m = mantissa(a);
    m = if_less(exponent(a), k, m * 0.5, m);
    vec4 above = if_less(vabs(k), splat(0.5), less_one, m - 1.0);
    return k * 0.6931471805599453 + twice_atanh(above / (m + 1.0));
}
LRSS_INLINE vec4 vlog(vec4 a) { return log_given(a, a - 1.0); }
LRSS_INLINE vec4 vlog1p(vec4 a) { return log_given(a + 1.0, a); }

/* The first `count` of four values; the last of them fills the other lanes. */
LRSS_INLINE vec4 load_some(const double *p, ptrdiff_t count) {
    if (count >= 4) return load(p);
    return make4(p[0], p[count > 1], p[count - 1], p[count - 1]);
}
LRSS_INLINE void store_some(double *p, vec4 v, ptrdiff_t count) {
    if (count >= 4) { store(p, v); return; }
    for (int i = 0; i < count; i++) p[i] = v[i];
}

#endif
