/* What the kernels share. They are compiled twice, for AVX2 and for AVX-512 with VNNI, and library.py loads one. */

#pragma once

#include <immintrin.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __AVX512VNNI__
#define LANES 16
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#define INTRINSIC(name) _mm512_##name
typedef __m512i raw_ints;
#else
#define LANES 8
#define EACH_LANE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#define INTRINSIC(name) _mm256_##name
typedef __m256i raw_ints;
#endif

#define INLINE static inline __attribute__((always_inline))
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
#define KERNEL EXPORTED void
#define UNROLLED _Pragma("GCC unroll 16")

typedef ptrdiff_t idx;
typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));

/* Every thread calls a kernel with the same Rows, and takes a few at a time until none is left. */
typedef struct {
    idx next, count;
} Rows;

#define ROWS_AT_ONCE 4
#define FOR_ROWS(y, rows)                                                                                  \
    for (idx first_; (first_ = __atomic_fetch_add(&(rows)->next, ROWS_AT_ONCE, __ATOMIC_RELAXED)) < (rows)->count;) \
        for (idx y = first_; y < first_ + ROWS_AT_ONCE && y < (rows)->count; y++)

/* `n` is the number of columns left, which is fewer than LANES at the end of a row. */
#define FOR_COLUMNS(x, n, width) for (idx x = 0, n = (width); n > 0; x += LANES, n -= LANES)

/* Four bytes for each position and channel: a float, or four 8-bit channels. Rows of all channels lie together,
   with margins around them, so that a convolution may read past every edge. Steps count positions. */
typedef struct {
    int32_t *origin;
    idx row_step, channel_step;
} Grid;

INLINE int32_t *grid_at(const Grid *grid, idx channel, idx y, idx x) {
    return grid->origin + y * grid->row_step + channel * grid->channel_step + x;
}

INLINE floats splat(float value) { return INTRINSIC(set1_ps)(value); }
INLINE floats minimum(floats a, floats b) { return INTRINSIC(min_ps)(a, b); }
INLINE floats maximum(floats a, floats b) { return INTRINSIC(max_ps)(a, b); }
INLINE floats clamp(floats x, float low, float high) { return minimum(maximum(x, splat(low)), splat(high)); }
INLINE floats absolute(floats x) { return (floats)((ints)x & 0x7fffffff); }
INLINE floats choose(ints mask, floats a, floats b) { return (floats)((mask & (ints)a) | (~mask & (ints)b)); }
INLINE floats to_floats(ints x) { return __builtin_convertvector(x, floats); }
INLINE ints rounded(floats x) { return (ints)INTRINSIC(cvtps_epi32)(x); }
INLINE ints to_byte(floats x) { return rounded(clamp(x, 0, 255)); }
INLINE ints quad(ints a, ints b, ints c, ints d) { return a | b << 8 | c << 16 | d << 24; }

#define LANE(i) i
#define EVEN(i) 2 * i
#define ODD(i) 2 * i + 1
#define ZIP_LOW(i) i / 2 + i % 2 * LANES
#define ZIP_HIGH(i) LANES / 2 + i / 2 + i % 2 * LANES
INLINE ints lane_numbers(void) { return (ints){EACH_LANE(LANE)}; }
INLINE floats evens(floats a, floats b) { return __builtin_shufflevector(a, b, EACH_LANE(EVEN)); }
INLINE floats odds(floats a, floats b) { return __builtin_shufflevector(a, b, EACH_LANE(ODD)); }
INLINE floats zip_low(floats a, floats b) { return __builtin_shufflevector(a, b, EACH_LANE(ZIP_LOW)); }
INLINE floats zip_high(floats a, floats b) { return __builtin_shufflevector(a, b, EACH_LANE(ZIP_HIGH)); }

#ifdef __AVX512VNNI__
INLINE floats floored(floats x) { return _mm512_roundscale_ps(x, _MM_FROUND_FLOOR); }
INLINE floats reciprocal(floats x) { return _mm512_rcp14_ps(x); }
INLINE floats gather(const float *from, ints at) { return _mm512_i32gather_ps((raw_ints)at, from, 4); }
INLINE __mmask16 first_lanes(idx n) { return n > 0 ? (1u << n) - 1 : 0; }
INLINE floats load_first(const void *from, idx n) { return _mm512_maskz_loadu_ps(first_lanes(n), from); }
INLINE void store_first(void *to, floats x, idx n) { _mm512_mask_storeu_ps(to, first_lanes(n), x); }
INLINE int any(ints mask) { return _mm512_test_epi32_mask((raw_ints)mask, (raw_ints)mask) != 0; }
INLINE int least_lane(ints x) { return _mm512_reduce_min_epi32((raw_ints)x); }

/* For each lane, one of the 2 * LANES values at `from`. */
INLINE floats pick(const float *from, ints at) {
    return _mm512_permutex2var_ps(_mm512_loadu_ps(from), (raw_ints)at, _mm512_loadu_ps(from + LANES));
}

/* Adds to each lane the dot products of four unsigned `bytes` with four signed `weights`, which lie `step` apart. */
#define DOTS 1
INLINE ints add_dots(ints sum, const ints bytes[DOTS], const int32_t *weights, idx step) {
    return (ints)_mm512_dpbusd_epi32((raw_ints)sum, (raw_ints)bytes[0], _mm512_set1_epi32(*weights));
}
#else
INLINE floats floored(floats x) { return _mm256_floor_ps(x); }
INLINE floats reciprocal(floats x) { return _mm256_rcp_ps(x); }
INLINE floats gather(const float *from, ints at) { return _mm256_i32gather_ps(from, (raw_ints)at, 4); }
INLINE raw_ints first_lanes(idx n) { return (raw_ints)(lane_numbers() < (int32_t)n); }
INLINE floats load_first(const void *from, idx n) { return _mm256_maskload_ps(from, first_lanes(n)); }
INLINE void store_first(void *to, floats x, idx n) { _mm256_maskstore_ps(to, first_lanes(n), x); }
INLINE int any(ints mask) { return !_mm256_testz_si256((raw_ints)mask, (raw_ints)mask); }

INLINE int least_lane(ints x) {
    __m128i least = _mm_min_epi32(_mm256_castsi256_si128((raw_ints)x), _mm256_extracti128_si256((raw_ints)x, 1));
    least = _mm_min_epi32(least, _mm_shuffle_epi32(least, _MM_SHUFFLE(1, 0, 3, 2)));
    return _mm_cvtsi128_si32(_mm_min_epi32(least, _mm_shuffle_epi32(least, _MM_SHUFFLE(2, 3, 0, 1))));
}

INLINE floats pick(const float *from, ints at) {
    floats low = _mm256_permutevar8x32_ps(_mm256_loadu_ps(from), (raw_ints)at);
    return choose(at < LANES, low, _mm256_permutevar8x32_ps(_mm256_loadu_ps(from + LANES), (raw_ints)at));
}

/* The instruction for floats is only a load. On AMD's CPUs that for integers, which compilers choose, computes too. */
INLINE raw_ints broadcast(const int32_t *word) {
    raw_ints lanes;
    __asm__("vbroadcastss %1, %0" : "=x"(lanes) : "m"(*word));
    return lanes;
}

/* Widening to 32 bits costs as much as multiplying, so several products are first added in 16. conv.py chooses
   weights with which no bytes can overflow that. */
#define DOTS 4
INLINE ints add_dots(ints sum, const ints bytes[DOTS], const int32_t *weights, idx step) {
    raw_ints pairs = {0};
    UNROLLED for (int d = 0; d < DOTS; d++)
        pairs = _mm256_add_epi16(pairs, _mm256_maddubs_epi16((raw_ints)bytes[d], broadcast(weights + d * step)));
    return sum + (ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
}
#endif

INLINE int greatest_lane(ints x) { return -least_lane(-x); }

/* AddressSanitizer does not see masked accesses, so under it their last byte is touched too. */
INLINE void check_access(const void *first, idx n) {
#ifdef __SANITIZE_ADDRESS__
    if (n > 0) (void)((const volatile char *)first)[4 * n - 1];
#endif
}

/* A pass walks through more planes at once than the CPU's own prefetcher follows. */
INLINE void prefetch(const void *now) { __builtin_prefetch((const char *)now + 384); }

INLINE floats load_all(const void *from) { return INTRINSIC(loadu_ps)(from); }

/* The first `n` values, if there are fewer than LANES, and zeros after them. */
INLINE floats load(const void *from, idx n) {
    prefetch(from);
    if (__builtin_expect(n >= LANES, 1)) return load_all(from);
    check_access(from, n);
    return load_first(from, n);
}

INLINE void store(void *to, floats x, idx n) {
    prefetch(to);
    if (__builtin_expect(n >= LANES, 1)) {
        INTRINSIC(storeu_ps)(to, x);
    } else {
        check_access(to, n);
        store_first(to, x, n);
    }
}

/* These three are good to about four digits. */

INLINE floats exponential(floats x) {
    floats power = clamp(x * 1.442695f, -60, 60);
    ints whole = rounded(power);
    floats t = (power - to_floats(whole)) * 0.6931472f;
    floats series = 1 + t * (1 + t * (1 / 2.0f + t * (1 / 6.0f + t * (1 / 24.0f))));
    return series * (floats)((whole + 127) << 23);
}

INLINE floats logarithm(floats x) {
    ints power = ((ints)x - 0x3f3504f3) >> 23; /* so that what is left lies between the roots of 1/2 and 2 */
    floats rest = (floats)((ints)x - (power << 23));
    floats t = (rest - 1) * reciprocal(rest + 1), square = t * t;
    return to_floats(power) * 0.6931472f + 2 * t * (1 + square * (1 / 3.0f + square * (1 / 5.0f)));
}

INLINE floats sigmoid(floats x) { return reciprocal(1 + exponential(-x)); }
INLINE floats soft_clip(floats x, float limit) { return sigmoid(x * (2 / limit)) * (2 * limit) - limit; }
