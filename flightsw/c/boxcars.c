/* An example trigger with a background of its own. boxcars.py is its twin in Python.
 *
 * Windows of 4 to 512 bins are tested at half-window steps. A plate has n counts in the live time
 * t, and had N in the live time T of the background, which ended some seconds ago. It expects
 * b = N t / T. The square root makes Poisson's variance 1/4 (Bartlett 1936), so its excess in
 * sigma is z = 2 (sqrt(n) - sqrt(b)) / sqrt(1 + t / T). The score is the root of the sum of z^2
 * over the plates with an excess.
 *
 * The running sums are unsigned, so their differences stay right when they wrap round.
 */
#include <math.h>
#include <string.h>

#include "grbnet_trigger.h"

enum {
    MOST_PLATES = 16,
    SHORTEST = 4, /* bins in a window */
    LONGEST = 512,
    STEP = SHORTEST / 2,
    RING = 2 * LONGEST / STEP,
    CELL = 128, /* bins; the background is that of BACKGROUND cells, which ended DELAY cells ago */
    DELAY = 8,
    BACKGROUND = 32,
    LEAST_BACKGROUND = 8,
    CELLS = 64,
    FULL_BIN = 4096 /* the live time of one bin */
};

typedef struct {
    uint32_t counts, live;
} sums;

typedef struct {
    uint32_t plates, channels, first_channel, seen;
    sums total[MOST_PLATES], ring[RING][MOST_PLATES], cells[CELLS][MOST_PLATES];
    float rate[MOST_PLATES], per_live[MOST_PLATES]; /* N / T and 1 / T, or 0 without a background */
} boxcars;

const grbnet_description grbnet_trigger = {GRBNET_TRIGGER_VERSION, sizeof(boxcars), 1, 6.5f};

const char *grbnet_trigger_start(void *state, const grbnet_setup *setup) {
    boxcars *self = state;
    if (setup->plates > MOST_PLATES) return "it takes at most 16 plates";
    self->plates = setup->plates;
    self->channels = setup->channels;
    for (uint32_t at = 0; at < setup->parameter_count; at++) {
        double value = setup->parameters[at].value;
        if (strcmp(setup->parameters[at].name, "first_channel")) return "its one parameter is first_channel";
        if (!(value >= 0 && value < setup->channels && value == (int)value)) return "there is no such first_channel";
        self->first_channel = (uint32_t)value;
    }
    return NULL;
}

static void close_cell(boxcars *self) {
    uint32_t cell = self->seen / CELL;
    for (uint32_t plate = 0; plate < self->plates; plate++) {
        sums last = self->cells[(cell - DELAY) % CELLS][plate];
        sums first = self->cells[(cell - DELAY - BACKGROUND) % CELLS][plate];
        uint32_t live = last.live - first.live;
        self->cells[cell % CELLS][plate] = self->total[plate];
        self->per_live[plate] = live >= LEAST_BACKGROUND * CELL * FULL_BIN / 2 ? 1 / (float)live : 0;
        self->rate[plate] = (float)(last.counts - first.counts) * self->per_live[plate];
    }
}

static float squared_score(const boxcars *self, uint32_t length) {
    const sums *before = self->ring[(self->seen - length) / STEP % RING];
    float sum = 0;
    for (uint32_t plate = 0; plate < self->plates; plate++) {
        float counts = (float)(self->total[plate].counts - before[plate].counts);
        float live = (float)(self->total[plate].live - before[plate].live);
        float expected = self->rate[plate] * live;
        if (counts > expected && expected > 0) {
            float excess = sqrtf(counts) - sqrtf(expected);
            sum += 4 * excess * excess / (1 + live * self->per_live[plate]);
        }
    }
    return sum;
}

void grbnet_trigger_score(void *state, const grbnet_bins *bins, float *score, uint32_t *window) {
    boxcars *self = state;
    const float *counts = bins->counts, *livetime = bins->livetime;
    for (uint32_t bin = 0; bin < bins->count; bin++) {
        float best = 0;
        for (uint32_t plate = 0; plate < self->plates; plate++, counts += self->channels) {
            float sum = 0;
            for (uint32_t channel = self->first_channel; channel < self->channels; channel++) sum += counts[channel];
            self->total[plate].counts += (uint32_t)(sum + 0.5f);
            self->total[plate].live += (uint32_t)(*livetime++ * FULL_BIN + 0.5f);
        }
        window[bin] = 0;
        if (++self->seen % STEP == 0) {
            memcpy(self->ring[self->seen / STEP % RING], self->total, self->plates * sizeof(sums));
            if (self->seen % CELL == 0) close_cell(self);
            for (uint32_t length = SHORTEST; length <= LONGEST && !(self->seen & (length / 2 - 1)); length *= 2) {
                float squared = squared_score(self, length);
                if (squared > best) best = squared, window[bin] = length;
            }
        }
        score[bin] = sqrtf(best);
    }
}
