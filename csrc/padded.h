/* A plan for parties that have the same windows, but not the same breaks.
 *
 * Each window is one segment. A lane takes the very steps of its own plan, and some of no length:
 * one where its own plan restarts, and then as many as fill the window. */
#ifndef SF_PADDED_H
#define SF_PADDED_H

#include "route.h"

/* `mesh` is that of the party whose delays reach over the most windows. */
sf_status sf_plan_pad(const sf_mesh *mesh, const sf_party *parties, int64_t party_count,
                      sf_poll poll, sf_plan **plan);

/* Up to 64 steps. `first` counts from the window's first. */
typedef struct {
    int32_t window, first, count;
} sf_step_range;

/* Entries lie `stride` apart. There is a time for each node. The others are for each step, and are
 * written only where they are not 0. */
typedef struct {
    double *times;
    double *roughness_weights; /* which make the roughness what the party's own plan would show */
    double *follows_break;     /* 1 if it does */
    const sf_stretch **events; /* whose pulses and switches act before the step */
    ptrdiff_t stride;
} sf_own_steps;

/* Returns a bit for each step that has an event. */
uint64_t sf_list_own_steps(const sf_plan *plan, const sf_party *party, sf_step_range range,
                           sf_own_steps steps);

/* Writes the plan's `sample_count` times at which the party reads the history, and their sides. */
void sf_list_own_samples(const sf_plan *plan, const sf_party *party, double *times, int8_t *sides);

#endif
