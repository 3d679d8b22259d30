/* The heavy passes of the flow's refinement (motion/flow.py) and of the noise estimator (noise/). */

#include "vectors.h"

#define EQUATIONS 5

/* The five sums of the Lucas-Kanade equations, as means over cells of 4x4. The rows are those of the cells.
   Pixels count by 1 / (`mismatch` + `floor`). The slopes are to explain `wanted`, plus what `flow` does, if given. */
KERNEL flow_equations(Rows *rows, const float *first, const float *aligned, const float *wanted, const float *flow,
                      const float *mismatch, float floor, float *sums, idx cells, idx height, idx width) {
    idx size = height * width;
    FOR_ROWS(cell_y, rows) for (idx cell_x = 0; cell_x < cells; cell_x += LANES) {
        floats totals[EQUATIONS][4] = {0};
        idx lines = height - 4 * cell_y < 4 ? height - 4 * cell_y : 4;
        for (idx y = 4 * cell_y; y < 4 * cell_y + lines; y++) UNROLLED for (int part = 0; part < 4; part++) {
            idx x = 4 * cell_x + part * LANES, n = width - x, at = y * width + x;
            if (n <= 0) continue;
            /* The border is mirrored, so there is no slope across it. */
            ints columns = (int32_t)x + lane_numbers();
            floats right = load(first + at + 1, n - 1) + load(aligned + at + 1, n - 1), left, down = {0};
            if (x) {
                left = load(first + at - 1, n) + load(aligned + at - 1, n);
            } else {
                ints before = (lane_numbers() - 1) & (lane_numbers() > 0) & (columns < (int32_t)width);
                left = gather(first + at, before) + gather(aligned + at, before);
            }
            floats across = choose((columns > 0) & (columns < (int32_t)width - 1), (right - left) / 4, splat(0));
            if (y > 0 && y < height - 1) {
                floats below = load(first + at + width, n) + load(aligned + at + width, n);
                down = (below - load(first + at - width, n) - load(aligned + at - width, n)) / 4;
            }
            floats target = load(wanted + at, n), trust = 1 / (load(mismatch + at, n) + floor);
            if (flow) target += across * load(flow + at, n) + down * load(flow + size + at, n);
            floats products[EQUATIONS] = {across * across, across * down, down * down, across * target, down * target};
            UNROLLED for (int k = 0; k < EQUATIONS; k++) totals[k][part] += products[k] * trust;
        }
        floats pixels = clamp(to_floats((int32_t)width - 4 * ((int32_t)cell_x + lane_numbers())), 1, 4) * (float)lines;
        UNROLLED for (int k = 0; k < EQUATIONS; k++) {
            floats *t = totals[k];
            floats low = evens(t[0], t[1]) + odds(t[0], t[1]), high = evens(t[2], t[3]) + odds(t[2], t[3]);
            floats total = evens(low, high) + odds(low, high);
            store(sums + (k * rows->count + cell_y) * cells + cell_x, total / pixels, cells - cell_x);
        }
    }
}

/* One Haar scale of one plane: adds the squares of its three details to `squares`, and gives the 2x2 averages. */
INLINE floats haar(floats a, floats b, floats c, floats d, floats *squares) {
    floats details[3] = {a - b + c - d, a + b - c - d, a - b - c + d};
    UNROLLED for (int k = 0; k < 3; k++) squares[k] += details[k] * details[k] / 4;
    return (a + b + c + d) / 2;
}

/* The three scales of a block of 8x8, in which each lane is another block. */
INLINE void haar_scales(floats block[8][8], floats squares[3][3]) {
    UNROLLED for (int scale = 0, side = 4; scale < 3; scale++, side /= 2)
        for (int j = 0; j < side; j++)
            for (int i = 0; i < side; i++) {
                floats *top = block[2 * j] + 2 * i, *bottom = block[2 * j + 1] + 2 * i;
                block[j][i] = haar(top[0], top[1], bottom[0], bottom[1], squares[scale]);
            }
}

/* Eight columns of LANES blocks, as one vector for each column. */
INLINE void load_columns(const float *from, idx n, floats *columns) {
    floats other[8];
    UNROLLED for (int i = 0; i < 8; i++) columns[i] = load(from + i * LANES, n - i * LANES);
    UNROLLED for (int round = 0; round < 3; round++) {
        UNROLLED for (int i = 0; i < 4; i++) {
            other[i] = evens(columns[2 * i], columns[2 * i + 1]);
            other[4 + i] = odds(columns[2 * i], columns[2 * i + 1]);
        }
        __builtin_memcpy(columns, other, sizeof other);
    }
}

/* noise/bands.py's `detail_powers`. The rows are those of the blocks. */
KERNEL detail_powers(Rows *rows, const float *frame, float *powers, idx width) {
    idx size = 8 * rows->count * width, blocks = width / 8;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, blocks) {
        const float *from = frame + 8 * (y * width + x);
        floats squares[7][3] = {0}, block[8][8], corners[4][8];
        for (int j = 0; j < 8; j++) {
            for (int c = 0; c < 4; c++) load_columns(from + c * size + j * width, 8 * n, corners[c]);
            for (int i = 0; i < 8; i++)
                block[j][i] = haar(corners[0][i], corners[1][i], corners[2][i], corners[3][i], squares[0]);
        }
        haar_scales(block, squares + 1);
        for (int c = 4; c < 6; c++) {
            for (int j = 0; j < 8; j++) load_columns(from + c * size + j * width, 8 * n, block[j]);
            haar_scales(block, squares + 4);
        }
        const float samples[7] = {64, 16, 4, 1, 32, 8, 2};
        for (int k = 0; k < 21; k++)
            store(powers + (k * rows->count + y) * blocks + x, squares[k / 3][k % 3] / samples[k / 3], n);
    }
}

/* The signed logarithm of (`plane` - `base`) * `gain`, as the channel `channel` of `target`. `base` may be null. */
KERNEL signed_log(Rows *rows, const float *plane, const float *base, float gain, const Grid *target, idx channel,
                  idx width) {
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        floats value = load(plane + y * width + x, n) - (base ? load(base + y * width + x, n) : splat(0));
        ints sign = (ints)value & INT32_MIN;
        store(grid_at(target, channel, y, x), (floats)((ints)logarithm(1 + absolute(value * gain)) ^ sign), n);
    }
}
