/* The interface of a trigger algorithm in C. Define the three names at the end of this file.
 *
 * A trigger allocates nothing, and keeps all that changes in `state`, since one library serves
 * many satellites at once. Its results must not depend on how the bins are cut into calls.
 */
#ifndef GRBNET_TRIGGER_H
#define GRBNET_TRIGGER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define GRBNET_TRIGGER_VERSION 1

/* No threshold is lower, so a trigger may give 0 for any lower score. */
#define GRBNET_SCORE_FLOOR 3.0f

typedef struct {
    uint32_t version;        /* GRBNET_TRIGGER_VERSION */
    uint32_t state_bytes;    /* the size of one satellite's state */
    uint32_t own_background; /* 1 if it estimates the background itself, else 0 */
    float default_threshold;
} grbnet_description;

typedef struct {
    const char *name;
    double value;
} grbnet_parameter;

/* It, and all that it points to, last only during grbnet_trigger_start. */
typedef struct {
    double bin_s;
    uint32_t plates;
    uint32_t channels;
    const float *channels_kev; /* [channels + 1] edges; all 0 if they are not known */
    const uint8_t *axes;       /* [plates]; opposite plates, which no burst lights both, share one */
    uint32_t parameter_count;
    const grbnet_parameter *parameters; /* the scenario's trigger.parameters */
} grbnet_setup;

/* The last index runs fastest. The counts are whole numbers, unless they come from a file of rates.
 *
 * With its own background, a trigger gets `livetime`, and the last two are NULL. Otherwise
 * `livetime` is NULL. In a gap, and while grbnet's estimate warms up, all that it gets is 0.
 */
typedef struct {
    uint32_t count;
    const float *counts;      /* [count][plates][channels] */
    const float *livetime;    /* [count][plates], the fraction of the bin; 0 in a gap */
    const float *expected;    /* as `counts`: the background */
    const float *uncertainty; /* as `counts`: the relative variance of the background */
} grbnet_bins;

extern const grbnet_description grbnet_trigger;

/* `state` is zeroed, and aligned for any type. Returns NULL, or why the setup is refused. */
const char *grbnet_trigger_start(void *state, const grbnet_setup *setup);

/* Takes the next bins, and sets each one's score and the length of its best window in bins. The
 * veto examines that window, but at least 1 bin and at most 8.2 s.
 */
void grbnet_trigger_score(void *state, const grbnet_bins *bins, float *score, uint32_t *window);

#ifdef __cplusplus
}
#endif
#endif
