/* What became of a member. docs/monte-carlo.md states the rule. */
#ifndef SF_OUTCOME_H
#define SF_OUTCOME_H

#include "seirs.h"

enum { SF_SPANS = 4, SF_MARKS = 3 };

/* Infections as shares of the population. */
#define SF_SMALL_INFECTION 1e-4
#define SF_VISIBLE_INFECTION 1e-12
/* Below this, increments underflow and the values stop meaning anything. */
#define SF_UNDERFLOW 1e-290

/* Three evenly spaced looks at a member: the size of its infection, and its state, with
 * compartment i of mark m at states[(m * compartments + i) * stride]. */
typedef struct {
    double infection[SF_MARKS];
    const double *states;
    size_t stride;
} sf_marks;

typedef struct {
    double heights[SF_SPANS]; /* the largest infection in each eighth of the second half */
    double final, upturns;    /* upturns of the infection, sampled once a window, in that half */
    bool periodic, outlasts_delays;
    sf_marks marks; /* at the ends of the last three eighths */
} sf_trend;

/* Whether the infection falls, and still will once the rest of the state has stopped drifting. */
bool sf_keeps_falling(const sf_program *program, const sf_marks *marks);
sf_outcome sf_judge(const sf_program *program, const sf_trend *trend);

#endif
