/* The inside of a route.
 *
 * Members whose timings differ can still share a plan, if their own plans would have the same
 * shape: the same breaks in the same order, with as many steps between them. Each then keeps its
 * own times, and goes through the plan at its own pace. */
#ifndef SF_ROUTE_H
#define SF_ROUTE_H

#include "list.h"
#include "plan.h"

/* What the members of one timing have of their own. */
typedef struct {
    int64_t timing;
    int64_t first_sample, first_twin_sample; /* of the past */
    const double *clock;                     /* if paced */
} sf_party;

/* A clock holds the window's length, each tap's delay, and each stretch's start and length. */
static inline size_t sf_clock_size(const sf_plan *plan)
{
    return 1 + (size_t)plan->taps + 2 * plan->stretch_count;
}
static inline size_t sf_clock_delay(int32_t tap) { return 1 + (size_t)tap; }
static inline size_t sf_clock_start(const sf_plan *plan, size_t stretch)
{
    return 1 + (size_t)plan->taps + 2 * stretch;
}

/* Parties that share a plan. They are paced if there are several. */
typedef struct {
    sf_plan *plan, *twin;
    sf_party *parties;
    int64_t party_count;
} sf_cohort;

struct sf_route {
    sf_route_facts facts;
    SF_LIST(sf_cohort) cohorts;
    SF_LIST(double) clocks;
    sf_party *parties;
    double *past_times;
    int8_t *past_sides;
};

#endif
