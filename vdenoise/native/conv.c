/* Convolutions as a list of taps. A lane is a position, so no layer needs its channels interleaved or transposed. */

#include "vectors.h"

#define OUTPUTS 8 /* channels that are summed at once */
#define VECTORS (LANES == 16 ? 3 : 1) /* as many as the registers hold */
#define FLOAT_OUTPUTS (LANES == 16 ? 8 : 4)
#define FLOAT_VECTORS 3
#define MAX_TAPS 2048

/* Where output position (0, 0) reads one input, and how far on the next output row does. */
typedef struct {
    const int32_t *origin;
    idx row_step;
} Tap;

enum Ending { TO_FLOATS, TO_BYTES, ADD_TO_BYTES, ADD_TO_DOUBLED_BYTES };

typedef struct {
    const Tap *taps;
    idx count;
    idx strided;            /* how many of the first taps read every second column */
    const int32_t *weights; /* [outputs / 8][taps][8], each a float or four signed bytes */
    const float *scales, *biases;
    idx outputs, used, width; /* the outputs fill whole blocks, of which the last may have unused ones */
    idx is_float, ending;
    Grid target;
    float slope, zero; /* of the leaky ReLU, and of the target's bytes */
} Conv;

/* In each group of 16 bytes, takes those that the four words name, lowest byte first. 0x80 takes a zero. */
INLINE raw_ints shuffled(raw_ints bytes, uint32_t a, uint32_t b, uint32_t c, uint32_t d) {
#define WORD(i) (int32_t)(i % 4 == 0 ? a : i % 4 == 1 ? b : i % 4 == 2 ? c : d)
    return INTRINSIC(shuffle_epi8)(bytes, (raw_ints)(ints){EACH_LANE(WORD)});
}

/* Four channels of bytes, plus four `values`, saturated. The sums are made in 16 bits, two channels to a vector. */
INLINE ints added(ints old, const floats *values) {
    raw_ints first = INTRINSIC(packs_epi32)((raw_ints)rounded(values[0]), (raw_ints)rounded(values[1]));
    raw_ints second = INTRINSIC(packs_epi32)((raw_ints)rounded(values[2]), (raw_ints)rounded(values[3]));
    first = INTRINSIC(adds_epi16)(first, shuffled((raw_ints)old, 0x80048000, 0x800c8008, 0x80058001, 0x800d8009));
    second = INTRINSIC(adds_epi16)(second, shuffled((raw_ints)old, 0x80068002, 0x800e800a, 0x80078003, 0x800f800b));
    return (ints)shuffled(INTRINSIC(packus_epi16)(first, second), 0x0c080400, 0x0d090501, 0x0e0a0602, 0x0f0b0703);
}

INLINE floats activated(const Conv *conv, floats sum, idx output) {
    floats value = sum * conv->scales[output] + conv->biases[output];
    return maximum(value, value * conv->slope);
}

INLINE void finish(const Conv *conv, floats *values, idx block, idx y, idx x) {
    const Grid *target = &conv->target;
    idx n = conv->width - x;
    UNROLLED for (int i = 0; i < OUTPUTS; i++) values[i] = activated(conv, values[i], OUTPUTS * block + i);
    if (conv->ending == TO_FLOATS) {
        UNROLLED for (int i = 0; i < OUTPUTS; i++) store(grid_at(target, OUTPUTS * block + i, y, x), values[i], n);
    } else if (conv->ending == ADD_TO_DOUBLED_BYTES) {
        /* A pixel shuffle. A block holds four channels of two neighbouring columns; the even rows' blocks are first. */
        idx quads = conv->outputs / (2 * OUTPUTS);
        int32_t *to = grid_at(target, block % quads, 2 * y + block / quads, 2 * x);
        floats low = load_all(to), high = load_all(to + LANES);
        floats left = (floats)added((ints)evens(low, high), values);
        floats right = (floats)added((ints)odds(low, high), values + 4);
        store(to, zip_low(left, right), 2 * n);
        store(to + LANES, zip_high(left, right), 2 * n - LANES);
    } else {
        UNROLLED for (int half = 0; half < 2; half++) {
            int32_t *to = grid_at(target, 2 * block + half, y, x);
            ints zeros = (ints){0} + (int32_t)((uint32_t)conv->zero * 0x01010101u);
            store(to, (floats)added(conv->ending == ADD_TO_BYTES ? (ints)load_all(to) : zeros, values + 4 * half), n);
        }
    }
}

INLINE void int8_tile(const Conv *conv, const int32_t **inputs, idx block, idx y, idx x, int vectors) {
    ints sums[VECTORS][OUTPUTS] = {0}, bytes[VECTORS][DOTS];
    const int32_t *weights = conv->weights + block * conv->count * OUTPUTS;
    idx k = 0;
    for (; k < conv->strided; k += DOTS, weights += DOTS * OUTPUTS) {
        UNROLLED for (int v = 0; v < vectors; v++) UNROLLED for (int d = 0; d < DOTS; d++) {
            const int32_t *from = inputs[k + d] + 2 * (x + v * LANES);
            bytes[v][d] = (ints)evens(load_all(from), load_all(from + LANES));
        }
        UNROLLED for (int i = 0; i < OUTPUTS; i++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[v][i] = add_dots(sums[v][i], bytes[v], weights + i, OUTPUTS);
    }
    for (; k < conv->count; k += DOTS, weights += DOTS * OUTPUTS) {
        UNROLLED for (int v = 0; v < vectors; v++)
            UNROLLED for (int d = 0; d < DOTS; d++) bytes[v][d] = (ints)load_all(inputs[k + d] + x + v * LANES);
        UNROLLED for (int i = 0; i < OUTPUTS; i++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[v][i] = add_dots(sums[v][i], bytes[v], weights + i, OUTPUTS);
    }
    UNROLLED for (int v = 0; v < vectors; v++) {
        floats values[OUTPUTS];
        UNROLLED for (int i = 0; i < OUTPUTS; i++) values[i] = to_floats(sums[v][i]);
        finish(conv, values, block, y, x + v * LANES);
    }
}

/* Of floats, three vectors of half a block keep both multipliers busy. Their result is always floats. */
INLINE void float_tile(const Conv *conv, const int32_t **inputs, idx first, idx y, idx x, int vectors) {
    floats sums[FLOAT_VECTORS][FLOAT_OUTPUTS] = {0}, values[FLOAT_VECTORS];
    const float *weights = (const float *)conv->weights + first / OUTPUTS * conv->count * OUTPUTS + first % OUTPUTS;
    idx k = 0;
    for (; k < conv->strided; k++, weights += OUTPUTS) {
        UNROLLED for (int v = 0; v < vectors; v++) {
            const int32_t *from = inputs[k] + 2 * (x + v * LANES);
            values[v] = evens(load_all(from), load_all(from + LANES));
        }
        UNROLLED for (int i = 0; i < FLOAT_OUTPUTS; i++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[v][i] += values[v] * weights[i];
    }
    for (; k < conv->count; k++, weights += OUTPUTS) {
        UNROLLED for (int v = 0; v < vectors; v++) values[v] = load_all(inputs[k] + x + v * LANES);
        UNROLLED for (int i = 0; i < FLOAT_OUTPUTS; i++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[v][i] += values[v] * weights[i];
    }
    UNROLLED for (int v = 0; v < vectors; v++) UNROLLED for (int i = 0; i < FLOAT_OUTPUTS; i++) {
        idx at = x + v * LANES;
        store(grid_at(&conv->target, first + i, y, at), activated(conv, sums[v][i], first + i), conv->width - at);
    }
}

INLINE void tile(const Conv *conv, const int32_t **inputs, idx y, idx x, int vectors, int is_float) {
    if (is_float)
        for (idx first = 0; first < conv->used; first += FLOAT_OUTPUTS) float_tile(conv, inputs, first, y, x, vectors);
    else
        for (idx block = 0; block < conv->outputs / OUTPUTS; block++) int8_tile(conv, inputs, block, y, x, vectors);
}

INLINE void convolve_row(const Conv *conv, const int32_t **inputs, idx y, int most, int is_float) {
    for (idx x = 0; x < conv->width;) {
        idx left = (conv->width - x + LANES - 1) / LANES;
        /* Four vectors are quicker as two and two than as three and one. */
        int vectors = most == 1 || left == 1 ? 1 : left == 2 || left == 4 ? 2 : 3;
        if (vectors == 1)
            tile(conv, inputs, y, x, 1, is_float);
        else if (vectors == 2)
            tile(conv, inputs, y, x, most > 1 ? 2 : 1, is_float);
        else
            tile(conv, inputs, y, x, most, is_float);
        x += vectors * LANES;
    }
}

KERNEL convolve(Rows *rows, const Conv *given) {
    const Conv conv = *given; /* a copy, which no store can change */
    const int32_t *inputs[MAX_TAPS];
    FOR_ROWS(y, rows) {
        for (idx k = 0; k < conv.count; k++) inputs[k] = conv.taps[k].origin + y * conv.taps[k].row_step;
        if (conv.is_float)
            convolve_row(&conv, inputs, y, FLOAT_VECTORS, 1);
        else
            convolve_row(&conv, inputs, y, VECTORS, 0);
    }
}
