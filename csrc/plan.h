/* The inside of a plan.
 *
 * A run is a row of windows, each one period long if there is a period. A window is cut at its
 * jumps and kinks into segments, and a segment into steps, with a node on every milder break.
 * Windows that look the same, and look
 * back on the same, share their segments, steps and weights. */
#ifndef SF_PLAN_H
#define SF_PLAN_H

#include "seirs.h"

/* A break's order is the lowest derivative of the solution that may jump there. */
enum { SF_JUMP = 0, SF_KINK = 1, SF_BEND = 2, SF_LAST_ORDER = 3, SF_SMOOTH = 4 };

/* Weighs the value and slope of `count` ring nodes, the first one `back` before the step's
 * start, and the channel at the Runge-Kutta stage itself by `self`. */
typedef struct {
    int32_t back, count;
    size_t weights;
    double self;
} sf_lookup;

typedef struct {
    double offset; /* from the segment's start */
    double h, half, sixth;
    int8_t passes; /* above 1 if the step reads its own result */
    int8_t order;  /* of the break at its start */
} sf_step;

/* Row `row` holds the look-ups at the segment's start; its steps are the rows that follow. */
typedef struct {
    double offset, length; /* from the window's start */
    size_t row;
    int32_t steps;
    uint32_t pulses; /* the trains that fire at its start */
    int8_t order;
    bool implicit; /* some discrete delay is shorter than a step, or some step needs passes */
} sf_segment;

typedef struct {
    double start, longest_step;
    int32_t first_segment, segments, zone;
    size_t first_row; /* if no windows were shared */
} sf_window;

struct sf_plan {
    sf_plan_facts facts;
    double end, resolution, longest_delay;
    int32_t taps, zones;
    size_t rows; /* if no windows were shared */
    bool has_short_delay;
    bool periodic; /* the equations repeat from window to window, once one-off events are over */
    bool follows_period;       /* each window is one period of some pulses or waves */
    double last_event, season; /* the season is the longest wave or interval between pulses */
    uint32_t final_pulses;
    int32_t window_count, whole_windows; /* a window cut short by the end is not whole */
    int32_t repeat_from;                 /* whole windows from here on are one and the same */
    int32_t deepest, steady_depth;       /* the largest `back`: overall, and in those windows */
    sf_window *windows;
    sf_segment *segments;
    sf_step *steps;
    sf_lookup *lookups; /* [row][midpoint, end][tap] */
    double *weights;
    /* Sample j of the past is ring node -1 - j. */
    double *past_times;
    int8_t *past_sides;
};

/* Where the slope may jump, the ring keeps both limits: one delay from now, a step will end on
 * this break and the next will start on it. Only a window's first segment may start smoothly. */
static inline bool sf_restarts(const sf_segment *segment) { return segment->order <= SF_KINK; }

/* Weights of value and slope at a step's start, then at its end, for the cubic at `share`. */
static inline void sf_hermite(double share, double h, double weights[4])
{
    double rest = 1 - share;
    weights[0] = rest * rest * (1 + 2 * share);
    weights[1] = h * share * rest * rest;
    weights[2] = share * share * (1 + 2 * rest);
    weights[3] = -h * share * share * rest;
}

/* Where an output time falls. Window -1 is the start itself. */
typedef struct {
    int32_t window, segment, step;
    double weights[4];
} sf_place;

void sf_plan_locate(const sf_plan *plan, const double *times, int64_t count, sf_place *places);

#endif
