/* The weights by which each step reads the history ring. */
#ifndef SF_LOOKUPS_H
#define SF_LOOKUPS_H

#include "breaks.h"

/* The stretch between two breaks, at its place in the run. The start is in two parts, so that the
 * distance between neighbours keeps its digits late in a run: a delay of 1e-9 depends on that. */
typedef struct {
    double window_start, offset, length;
    double mean_step, steps_per_time;
    double slant, growth; /* as sf_node_offset takes them */
    int64_t first_node;
    int32_t steps;
    int8_t order;
} sf_source;

typedef struct {
    const sf_mesh *mesh;
    sf_poll poll;
    sf_budget budget;
    double resolution, longest_integral;
    bool graded; /* steps grow as squares, to keep order 4 under a density like sqrt(age) */
    sf_shortness shortness;
    SF_LIST(sf_source) sources; /* those within reach; the last one is being built */
    SF_LIST(sf_step) steps;
    SF_LIST(sf_lookup) lookups;
    SF_LIST(double) weights;
    SF_LIST(sf_sample) samples;
    SF_LIST(double) panel_ages;  /* at the start; distributed delays integrate the past by panels */
    double scales[SF_MOST_TAPS]; /* what makes each density integrate to 1 */
    size_t next_poll;
    int32_t deepest;
} sf_tables;

void sf_tables_begin(sf_tables *tables);
/* Add the last source's steps to the tables, after those that its segment has so far. */
void sf_tables_add(sf_tables *tables, sf_segment *segment, size_t stretch);

#endif
