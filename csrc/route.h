/* The inside of a route.
 *
 * Members whose timings differ can still share a plan, and each then keeps its own times. If their
 * own plans are alike, with the same breaks in the same order and as many steps between them, one
 * of those serves. If they have only the same windows, they share a padded plan. */
#ifndef SF_ROUTE_H
#define SF_ROUTE_H

#include "list.h"
#include "plan.h"

/* What the members of one timing have of their own. */
typedef struct {
    int64_t timing;
    int64_t first_sample, first_twin_sample; /* of the past */
    double window_length, memory;            /* as its own plan has them */
    /* If they are paced. The stretches' steps are not split. */
    const double *delays;
    const sf_stretch *stretches;
    size_t stretch_count;
} sf_party;

/* Parties that share a plan. They are paced if there are several. */
typedef struct {
    sf_plan *plan, *twin;
    sf_party *parties;
    int64_t party_count;
} sf_cohort;

struct sf_route {
    sf_route_facts facts;
    SF_LIST(sf_cohort) cohorts;
    sf_stretch *stretches;
    double *delays;
    sf_party *parties;
    double *past_times;
    int8_t *past_sides;
};

#endif
