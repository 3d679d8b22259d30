/* Warps with a repeated border, exact for any flow.

   Flow is smooth, so the positions in a vector mostly move by the same whole number of pixels, and read with plain
   loads. If they differ by one, they read through a window that is a tap wider. At the border, and where the flow is steep,
   each lane picks its taps out of two vectors of each line. Only where it tears does each lane gather its own, which
   takes ten times as long on AMD's CPUs. */

#include "vectors.h"

#define MAX_TAPS 5
#define MAX_LINES_APART 16

/* Along one axis. */
typedef struct {
    ints first; /* for each lane, the offset of its first tap */
    int is_shared;
    floats weights[MAX_TAPS];
} Window;

/* The weights at the fraction `t`: linear ones, or Keys' cubic with a = -0.75, as in torch and OpenCV. */
INLINE void weigh(floats t, int is_cubic, floats *kernel) {
    floats s = 1 - t;
    kernel[0] = is_cubic ? -0.75f * t * s * s : s;
    kernel[1] = is_cubic ? (1.25f * t - 2.25f) * t * t + 1 : t;
    kernel[2] = is_cubic ? (1.25f * s - 2.25f) * s * s + 1 : splat(0);
    kernel[3] = is_cubic ? -0.75f * s * t * t : splat(0);
}

INLINE Window window(floats offset, int taps) {
    floats whole = floored(offset), kernel[MAX_TAPS] = {0};
    weigh(offset - whole, taps == 5, kernel);
    ints own = rounded(whole);
    int least = own[0] - any(own < own[0]);
    Window result;
    result.is_shared = !any((own < least) | (own > least + 1));
    result.first = result.is_shared ? (ints){0} + least : own;
    ints is_later = own != result.first;
    UNROLLED for (int k = 0; k < taps; k++)
        result.weights[k] = choose(is_later, k ? kernel[k - 1] : splat(0), kernel[k]);
    result.first -= (taps - 3) / 2;
    return result;
}

INLINE ints within(ints at, idx length) {
    ints last = (ints){0} + (int32_t)(length - 1);
    at &= at > 0;
    return (at & (at <= last)) | (last & (at > last));
}

/* The even columns of a line of the image, or of the nearest line that it has. */
INLINE const float *line_at(const float *planes, idx height, idx width, idx line, int cell) {
    line = line < 0 ? 0 : line >= cell * height ? cell * height - 1 : line;
    return planes + (line & (cell - 1)) * cell * height * width + (line >> (cell - 1)) * width;
}

/* The samples of `cell` x `cell` planes that are the corners of the cells of one image, for the positions from (y, x).
   With a `cell` of 1 that is a plain plane. */
INLINE void sample_by(const float *planes, float *to, idx height, idx width, idx y, idx x, idx n, const Window *across,
                      const Window *down, int taps, int cell, int gathers) {
    int side = taps + cell - 1;
    idx top = cell * y + down->first[0], left = cell * x + across->first[0], size = height * width;
    floats sums[2][2] = {{splat(0), splat(0)}, {splat(0), splat(0)}};
    UNROLLED for (int j = 0; j < side; j++) {
        floats row[MAX_TAPS + 1];
        if (gathers) {
            ints lines = within((int32_t)(cell * y + j) + down->first, cell * height);
            ints starts = (lines & (cell - 1)) * (int32_t)(cell * size) + (lines >> (cell - 1)) * (int32_t)width;
            UNROLLED for (int i = 0; i < side; i++) {
                ints columns = within(cell * ((int32_t)x + lane_numbers()) + i + across->first, cell * width);
                row[i] = gather(planes, starts + (-(columns & (cell - 1)) & (int32_t)size) + (columns >> (cell - 1)));
            }
        } else {
            const float *from = line_at(planes, height, width, top + j, cell);
            UNROLLED for (int i = 0; i < side; i++)
                row[i] = load_all(from + ((left + i) & (cell - 1)) * size + ((left + i) >> (cell - 1)));
        }
        UNROLLED for (int column = 0; column < cell; column++) {
            floats value = splat(0);
            UNROLLED for (int i = 0; i < taps; i++) value += row[column + i] * across->weights[i];
            UNROLLED for (int line = 0; line < cell; line++)
                if (j - line >= 0 && j - line < taps) sums[line][column] += value * down->weights[j - line];
        }
    }
    UNROLLED for (int corner = 0; corner < cell * cell; corner++)
        store(to + corner * size + y * width + x, sums[corner / cell][corner % cell], n);
}

/* As `sample_by`, for lanes whose taps all lie in the two vectors from `start`. It walks down every line that any needs. */
INLINE void sample_nearby(const float *planes, float *to, idx height, idx width, idx y, idx x, idx n,
                          const Window *across, const Window *down, int taps, int cell, idx start) {
    int side = taps + cell - 1;
    idx size = height * width;
    ints columns[MAX_TAPS + 1];
    UNROLLED for (int i = 0; i < side; i++)
        columns[i] = within(cell * ((int32_t)x + lane_numbers()) + i + across->first, cell * width);
    floats sums[2][2] = {{splat(0), splat(0)}, {splat(0), splat(0)}}, weights[2] = {splat(0), splat(0)};
    for (int j = least_lane(down->first), end = greatest_lane(down->first) + side; j < end; j++) {
        const float *from = line_at(planes, height, width, cell * y + j, cell) + start;
        floats row[MAX_TAPS + 1];
        UNROLLED for (int i = 0; i < side; i++) {
            ints places = (columns[i] >> (cell - 1)) - (int32_t)start;
            row[i] = pick(from, places);
            if (cell == 2) row[i] = choose(-(columns[i] & 1), pick(from + size, places), row[i]);
        }
        weights[1] = weights[0], weights[0] = splat(0);
        UNROLLED for (int k = 0; k < taps; k++) weights[0] = choose(down->first + k == j, down->weights[k], weights[0]);
        UNROLLED for (int column = 0; column < cell; column++) {
            floats value = splat(0);
            UNROLLED for (int i = 0; i < taps; i++) value += row[column + i] * across->weights[i];
            UNROLLED for (int line = 0; line < cell; line++) sums[line][column] += value * weights[line];
        }
    }
    UNROLLED for (int corner = 0; corner < cell * cell; corner++)
        store(to + corner * size + y * width + x, sums[corner / cell][corner % cell], n);
}

INLINE void sample(const float *planes, float *to, idx height, idx width, idx y, idx x, idx n, const Window *across,
                   const Window *down, int taps, int cell) {
    idx left = cell * x + across->first[0], right = left + taps + cell - 1 + cell * LANES;
    idx next_line = y + (down->first[0] + taps + cell) / cell;
    if (next_line >= 0 && next_line < height)
        UNROLLED for (int corner = 0; corner < cell * cell; corner++)
            prefetch(planes + (corner * height + next_line) * width + x);
    if (across->is_shared && down->is_shared && left >= 0 && right <= cell * width) {
        sample_by(planes, to, height, width, y, x, n, across, down, taps, cell, 0);
        return;
    }
    ints lefts = cell * ((int32_t)x + lane_numbers()) + across->first;
    idx start = least_lane(within(lefts, cell * width)) / cell;
    idx last = greatest_lane(within(lefts + taps + cell - 2, cell * width)) / cell;
    if (start > width - 2 * LANES) start = width - 2 * LANES;
    int lines_apart = greatest_lane(down->first) - least_lane(down->first);
    if (start >= 0 && last < start + 2 * LANES && lines_apart <= MAX_LINES_APART)
        sample_nearby(planes, to, height, width, y, x, n, across, down, taps, cell, start);
    else
        sample_by(planes, to, height, width, y, x, n, across, down, taps, cell, 1);
}

/* The common case: all lanes move by one whole number of pixels, and stay inside. Returns whether it is that.
   It samples `images` images of `cell` x `cell` planes each, with a kernel of `taps`. */
INLINE int sample_evenly(const float *planes, float *to, idx images, idx height, idx width, idx y, idx x, floats u,
                         floats v, int taps, int cell) {
    floats whole_u = floored(u), whole_v = floored(v), across[4], down[4];
    if (any((whole_u != whole_u[0]) | (whole_v != whole_v[0]))) return 0;
    int side = taps + cell - 1;
    idx left = cell * x + (idx)whole_u[0] - (taps - 2) / 2, top = cell * y + (idx)whole_v[0] - (taps - 2) / 2;
    if (x + LANES > width || left < 0 || left + side + cell * (LANES - 1) > cell * width) return 0;
    if (top < 0 || top + side > cell * height) return 0;
    weigh(u - whole_u, taps == 4, across);
    weigh(v - whole_v, taps == 4, down);
    idx size = height * width, columns[2], lines[2];
    UNROLLED for (int k = 0; k < cell; k++) {
        columns[k] = ((left + k) & (cell - 1)) * size + ((left + k) >> (cell - 1));
        lines[k] = ((top + k) & (cell - 1)) * cell * size + ((top + k) >> (cell - 1)) * width;
    }
    for (to += y * width + x; images--; planes += cell * cell * size, to += cell * cell * size) {
        floats sums[2][2] = {{splat(0), splat(0)}, {splat(0), splat(0)}};
        UNROLLED for (int j = 0; j < side; j++) {
            const float *from = planes + lines[j % cell] + j / cell * width;
            if (j >= side - cell) UNROLLED for (int k = 0; k < cell; k++) prefetch(from + columns[k]);
            UNROLLED for (int column = 0; column < cell; column++) {
                floats value = splat(0);
                UNROLLED for (int i = 0; i < taps; i++)
                    value += load_all(from + columns[(column + i) % cell] + (column + i) / cell) * across[i];
                UNROLLED for (int line = 0; line < cell; line++)
                    if (j - line >= 0 && j - line < taps) sums[line][column] += value * down[j - line];
            }
        }
        UNROLLED for (int corner = 0; corner < cell * cell; corner++)
            store(to + corner * size, sums[corner / cell][corner % cell], LANES);
    }
    return 1;
}

INLINE void sample_all(const float *planes, float *to, idx images, idx height, idx width, idx y, idx x, floats u,
                       floats v, int taps, int cell) {
    if (sample_evenly(planes, to, images, height, width, y, x, u, v, taps - 1, cell)) return;
    Window across = window(u, taps), down = window(v, taps);
    for (idx size = cell * cell * height * width; images--; planes += size, to += size)
        sample(planes, to, height, width, y, x, width - x, &across, &down, taps, cell);
}

INLINE void warp_rows(Rows *rows, const float *image, const float *flow, float *warped, idx channels, idx width,
                      int taps, idx has_cells) {
    idx height = rows->count, size = height * width, first = has_cells ? 4 : 0;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        /* The limit keeps a wild or non-finite flow from overflowing an index. */
        floats u = clamp(load(flow + y * width + x, n), -1e5f, 1e5f);
        floats v = clamp(load(flow + size + y * width + x, n), -1e5f, 1e5f);
        if (has_cells) sample_all(image, warped, 1, height, width, y, x, 2 * u, 2 * v, taps, 2);
        sample_all(image + first * size, warped + first * size, channels - first, height, width, y, x, u, v, taps, 1);
    }
}

KERNEL warp_bilinear(Rows *rows, const float *image, const float *flow, float *warped, idx channels, idx width) {
    warp_rows(rows, image, flow, warped, channels, width, 3, 0);
}

/* With `has_cells`, the first four channels are the corners of one image. */
KERNEL warp_bicubic(Rows *rows, const float *image, const float *flow, float *warped, idx channels, idx width,
                    idx has_cells) {
    warp_rows(rows, image, flow, warped, channels, width, 5, has_cells);
}
