/* The passes of swift's step between its convolutions. models/swift/network.py and merge.py define them.

   A frame is six planes of `width` columns. `unit` and `scale` are two planes: for luma, and for chroma. */

#include "vectors.h"

#define CHANNELS 6
#define MAX_NEIGHBOURS 8
#define MAX_INPUTS 64
#define VIEW_LIMIT 6.0f
#define HINT_LIMIT 2.0f
#define GATE_BIAS -2.0f

/* Channel `c` of `planes`, at the `n` positions from `at`. */
#define AT(planes, c) load((planes) + (c) * size + at, n)
#define IS_CHROMA(c) ((c) >= 4)

/* The rows are those of the merge's grid, which is half the size. Each cell is four parts: two rows of two vectors. */
#define FOR_PARTS(part, y, x, half_n)                                                                        \
    UNROLLED for (int part = 0; part < 4; part++)                                                            \
        for (idx at = (2 * (y) + part / 2) * width + 2 * (x) + part % 2 * LANES, n = 2 * (half_n) - part % 2 * LANES, \
                 once_ = 1; once_; once_ = 0)

INLINE floats cell_mean(const floats *halves) { return (evens(halves[0], halves[1]) + odds(halves[0], halves[1])) / 4; }

KERNEL mean_luma(Rows *rows, const float *frame, float *mean, idx width) {
    idx size = rows->count * width;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        idx at = y * width + x;
        store(mean + at, (AT(frame, 0) + AT(frame, 1) + AT(frame, 2) + AT(frame, 3)) / 4, n);
    }
}

/* The merge's first inputs: the frame's texture, and the hidden planes. */
KERNEL merge_context(Rows *rows, const float *frame, const float *smooth, const float *unit, const float *hidden,
                     idx hidden_count, const Grid *inputs, idx width) {
    idx size = 2 * rows->count * width;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, half_n, width / 2) {
        floats texture[2] = {0};
        FOR_PARTS(part, y, x, half_n) {
            floats mean = AT(smooth, 0), sum = {0};
            UNROLLED for (int c = 0; c < 4; c++) sum += absolute(AT(frame, c) - mean);
            texture[part % 2] += sum * AT(unit, 0) / 4;
        }
        store(grid_at(inputs, 0, y, x), logarithm(1 + cell_mean(texture)), half_n);
        for (idx c = 0; c < hidden_count; c++) {
            floats sums[2] = {0};
            FOR_PARTS(part, y, x, half_n) sums[part % 2] += AT(hidden, c);
            store(grid_at(inputs, 1 + c, y, x), cell_mean(sums), half_n);
        }
    }
}

/* Four more, from the channel `first` on: how far `other` is from `base`, and which way in each colour. */
KERNEL merge_evidence(Rows *rows, const float *other, const float *base, const float *unit, const Grid *inputs,
                      idx first, idx width) {
    idx size = 2 * rows->count * width;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, half_n, width / 2) {
        floats distance[2] = {0}, means[3][2] = {0};
        FOR_PARTS(part, y, x, half_n) {
            floats units[2] = {AT(unit, 0) / 4, AT(unit, 1)};
            UNROLLED for (int c = 0; c < CHANNELS; c++) {
                floats difference = (AT(other, c) - AT(base, c)) * units[IS_CHROMA(c)];
                means[IS_CHROMA(c) ? c - 3 : 0][part % 2] += difference;
                if (!IS_CHROMA(c)) distance[part % 2] += absolute(difference);
            }
        }
        store(grid_at(inputs, first, y, x), 2 * logarithm(cell_mean(distance) + 0.2f), half_n);
        UNROLLED for (int c = 0; c < 3; c++)
            store(grid_at(inputs, first + 1 + c, y, x), soft_clip(2 * cell_mean(means[c]), 4), half_n);
    }
}

INLINE ints view_byte(floats x) { return to_byte(sigmoid(x * (2 / VIEW_LIMIT)) * 256); }
INLINE ints hint_byte(floats x) { return to_byte(x * (128 / HINT_LIMIT) + 128); }

/* The U-Net's inputs as bytes, for any network: of the `count` planes, the first are views and the rest hints. */
KERNEL planes_to_bytes(Rows *rows, const float *const *planes, idx views, idx count, const Grid *inputs, idx width) {
    FOR_ROWS(y, rows) for (idx first = 0; first < count; first += 4) FOR_COLUMNS(x, n, width) {
        ints bytes[4] = {0};
        UNROLLED for (int i = 0; i < 4; i++) {
            if (first + i >= count) break;
            floats value = load(planes[first + i] + y * width + x, n);
            bytes[i] = first + i < views ? view_byte(value) : hint_byte(value);
        }
        store(grid_at(inputs, first / 4, y, x), (floats)quad(bytes[0], bytes[1], bytes[2], bytes[3]), n);
    }
}

/* Merges the `neighbours`, of which missing ones are null and the first is the running average. Gives the U-Net's
   inputs as bytes, what was `merged`, the `means` of each colour after it, and the next `average` with its `sigma`.
   `previous` and `draft` may be null. So may `average`, and then `frozen` and `gains` are too.
   The next average may take the place of the first neighbour, and its sigma that of the first hidden plane. */
KERNEL body_inputs(Rows *rows, const float *frame, const float *smooth, const float *unit,
                   const float *const *neighbours, const float *weights, idx count, const float *previous,
                   const float *hidden, idx hidden_count, const float *draft, const float *next_draft,
                   const float *frozen, const Grid *inputs, float *merged, float *means, float *average, float *sigma,
                   float *gains, idx width) {
    idx size = rows->count * width;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        idx at = y * width + x, hint = 3 * CHANNELS, draft_hint = hint + 3 + hidden_count;
        ints bytes[MAX_INPUTS];
        floats units[2] = {AT(unit, 0), AT(unit, 1)}, shares[MAX_NEIGHBOURS], own = splat(1), colours[3] = {0};
        for (idx k = 0; k < count; k++) own -= shares[k] = AT(weights, k);
        floats own_share = own / (own + shares[0]);
        floats gain[2] = {splat(1), splat(1)};
        if (average) {
            UNROLLED for (int i = 0; i < 2; i++) {
                gain[i] = 1 / (floats)INTRINSIC(sqrt_ps)(own + (1 - own) * AT(frozen, i));
                store(gains + i * size + at, gain[i], n);
            }
        }
        UNROLLED for (int c = 0; c < CHANNELS; c++) {
            int colour = IS_CHROMA(c) ? c - 3 : 0;
            floats value = AT(frame, c), to_units = units[IS_CHROMA(c)], sum = {0};
            for (idx k = 0; k < count; k++)
                if (neighbours[k]) sum += (AT(neighbours[k], c) - value) * shares[k];
            if (average) {
                floats before = neighbours[0] ? AT(neighbours[0], c) : value;
                store(average + c * size + at, before + (value - before) * own_share, n);
            }
            colours[colour] += (value + sum) * (IS_CHROMA(c) ? 1 : 0.25f);
            sum *= to_units;
            store(merged + c * size + at, sum, n);
            floats detail = (value - AT(smooth, colour)) * to_units;
            bytes[c] = view_byte((detail + sum) * gain[IS_CHROMA(c)]);
            floats towards = previous ? (AT(previous, c) - value) * to_units - sum : splat(0);
            bytes[CHANNELS + c] = view_byte(towards * gain[IS_CHROMA(c)]);
            bytes[2 * CHANNELS + c] = view_byte(sum);
            if (draft) {
                floats drafted = AT(draft, c), change = (drafted - value) * to_units;
                floats onward = (AT(next_draft, c) - drafted) * 2 * to_units;
                bytes[draft_hint + c] = hint_byte(soft_clip(detail + change, 6) / 3);
                bytes[draft_hint + CHANNELS + c] = hint_byte(soft_clip(change - sum, 2));
                bytes[draft_hint + 2 * CHANNELS + c] = hint_byte(soft_clip(onward, 2));
            }
        }
        UNROLLED for (int c = 0; c < 3; c++) store(means + c * size + at, colours[c], n);
        bytes[hint] = hint_byte(own * 3 - 1);
        bytes[hint + 1] = hint_byte(shares[0] * 3 - 1);
        bytes[hint + 2] = hint_byte(AT(smooth, 0) * 3 - 1.2f);
        for (idx c = 0; c < hidden_count; c++) bytes[hint + 3 + c] = hint_byte(AT(hidden, c));
        if (average) store(sigma + at, (floats)INTRINSIC(sqrt_ps)(own_share), n);
        idx total = draft_hint + (draft ? 3 * CHANNELS : 0);
        while (total % 4) bytes[total++] = (ints){0};
        for (idx c = 0; c < total; c += 4)
            store(grid_at(inputs, c / 4, y, x), (floats)quad(bytes[c], bytes[c + 1], bytes[c + 2], bytes[c + 3]), n);
    }
}

/* From the U-Net's `outputs`: turns `merged` into the change, and gives its `power` and the next `hidden` planes. */
KERNEL gated_change(Rows *rows, const Grid *outputs, const float *frame, const float *unit, const float *gains,
                    const float *previous, const float *draft, float *merged, float *power, float *hidden,
                    idx first_learned, idx hidden_count, idx width) {
    idx size = rows->count * width, first_hidden = CHANNELS + 4;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        idx at = y * width + x;
        floats gates[4], trusts[2] = {0}, units[2] = {AT(unit, 0), AT(unit, 1)}, squares = {0};
        floats left[2] = {gains ? 1 / AT(gains, 0) : splat(1), gains ? 1 / AT(gains, 1) : splat(1)};
        UNROLLED for (int i = 0; i < 4; i++)
            gates[i] = sigmoid(load_all(grid_at(outputs, CHANNELS + i, y, x)) + GATE_BIAS);
        for (int i = 0; draft && i < 2; i++)
            trusts[i] = sigmoid(load_all(grid_at(outputs, first_hidden + hidden_count + i, y, x)));
        UNROLLED for (int c = 0; c < CHANNELS; c++) {
            floats value = AT(frame, c), sum = AT(merged, c), to_units = units[IS_CHROMA(c)];
            floats change = sum + load_all(grid_at(outputs, c, y, x)) * left[IS_CHROMA(c)] - sum * gates[2 + IS_CHROMA(c)];
            if (previous) change += ((AT(previous, c) - value) * to_units - sum) * gates[IS_CHROMA(c)];
            if (draft) change += ((AT(draft, c) - value) * to_units - change) * trusts[IS_CHROMA(c)];
            store(merged + c * size + at, change, n);
            squares += change * change;
        }
        store(power + at, squares / CHANNELS, n);
        for (idx c = first_learned; c < hidden_count; c++)
            store(hidden + c * size + at, soft_clip(load_all(grid_at(outputs, first_hidden + c, y, x)), 1), n);
    }
}

/* Turns `change` into the result. `gain` may be null. */
KERNEL apply_change(Rows *rows, const float *frame, const float *scale, const float *gain, float *change, idx width) {
    idx size = rows->count * width;
    FOR_ROWS(y, rows) FOR_COLUMNS(x, n, width) {
        idx at = y * width + x;
        floats kept = gain ? AT(gain, 0) : splat(1), scales[2] = {AT(scale, 0) * kept, AT(scale, 1) * kept};
        UNROLLED for (int c = 0; c < CHANNELS; c++)
            store(change + c * size + at, AT(frame, c) + AT(change, c) * scales[IS_CHROMA(c)], n);
    }
}
