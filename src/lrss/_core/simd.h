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
