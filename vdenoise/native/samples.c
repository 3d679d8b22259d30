/* Between a codec's samples, planes of floats, and the 2x2 cells of a packed frame. Pitches are in bytes. */

#include "vectors.h"

KERNEL samples_to_floats(Rows *rows, const char *samples, idx pitch, idx bytes, float zero, float gain,
                         float *restrict plane, idx width) {
    FOR_ROWS(y, rows) {
        const uint8_t *narrow = (const uint8_t *)(samples + y * pitch);
        const uint16_t *wide = (const uint16_t *)narrow;
        if (bytes == 1)
            for (idx x = 0; x < width; x++) plane[y * width + x] = (narrow[x] - zero) * gain;
        else
            for (idx x = 0; x < width; x++) plane[y * width + x] = (wide[x] - zero) * gain;
    }
}

INLINE int32_t to_sample(float value, float peak) { return (int32_t)(value > 0 ? value < peak ? value : peak : 0); }

KERNEL floats_to_samples(Rows *rows, const float *restrict plane, float gain, float offset, float peak, char *samples,
                         idx pitch, idx bytes, idx width) {
    FOR_ROWS(y, rows) {
        uint8_t *narrow = (uint8_t *)(samples + y * pitch);
        uint16_t *wide = (uint16_t *)narrow;
        if (bytes == 1)
            for (idx x = 0; x < width; x++) narrow[x] = to_sample(plane[y * width + x] * gain + offset, peak);
        else
            for (idx x = 0; x < width; x++) wide[x] = to_sample(plane[y * width + x] * gain + offset, peak);
    }
}

/* The rows and `width` are those of the cells. */
KERNEL unshuffle(Rows *rows, const float *plane, float *cells, idx width) {
    idx size = rows->count * width;
    FOR_ROWS(y, rows) for (int line = 0; line < 2; line++) FOR_COLUMNS(x, n, width) {
        const float *from = plane + 2 * ((2 * y + line) * width + x);
        floats low = load(from, 2 * n), high = load(from + LANES, 2 * n - LANES);
        store(cells + 2 * line * size + y * width + x, evens(low, high), n);
        store(cells + (2 * line + 1) * size + y * width + x, odds(low, high), n);
    }
}

KERNEL shuffle(Rows *rows, const float *cells, float *plane, idx width) {
    idx size = rows->count * width;
    FOR_ROWS(y, rows) for (int line = 0; line < 2; line++) FOR_COLUMNS(x, n, width) {
        const float *from = cells + 2 * line * size + y * width + x;
        floats left = load(from, n), right = load(from + size, n);
        float *to = plane + 2 * ((2 * y + line) * width + x);
        store(to, zip_low(left, right), 2 * n);
        store(to + LANES, zip_high(left, right), 2 * n - LANES);
    }
}
