/* A plan: the mesh of one timing, and the weights by which its steps read the past.
 *
 * A run is a row of windows, each one period long or a part of one, if there is a period. A window
 * is cut at its jumps and kinks into segments, a segment at its milder breaks into stretches, and a
 * stretch into steps. Windows that look the same, and look back on the same, share all of these.
 * docs/architecture.md has a picture. */
#ifndef SF_PLAN_H
#define SF_PLAN_H

#include "seirs.h"

/* A break's order is the lowest derivative of the solution that may jump there. */
enum { SF_JUMP = 0, SF_KINK = 1, SF_BEND = 2, SF_LAST_ORDER = 3, SF_SMOOTH = 4 };

/* A delay that is shorter than a step may yet be longer than half of it. */
typedef enum { SF_NOT_SHORT, SF_SHORT, SF_BARELY_SHORT } sf_shortness;

/* Weighs the value and slope of `count` ring nodes, the first one `back` before the step's
 * start, and the channel at the Runge-Kutta stage itself by `self`. */
typedef struct {
    int32_t back, count;
    size_t weights;
    double self;
} sf_lookup;

typedef struct {
    double offset;         /* from the segment's start */
    double h, half, sixth; /* dividing in the loop would cost it a few percent */
    int8_t passes;         /* above 1 if the step reads its own result */
    int8_t order;          /* of the break at its start */
} sf_step;

typedef struct {
    double start, length; /* the start is in the first window that has it */
    double slant;         /* its steps grow evenly from 1 - slant to 1 + slant times their mean */
    double window_step;   /* that window's longest_step */
    int32_t window, steps;
    uint32_t pulses;
    int8_t order;
    bool is_event; /* it begins with its window, a pulse or a switch */
} sf_stretch;

/* A time at which a run reads the history, and from which side: -1 left, +1 right. For a discrete
 * delay, that is one delay before this share of this stretch. */
typedef struct {
    double time, share;
    size_t stretch;
    int32_t tap;
    int8_t side;
} sf_sample;

/* Row `row` holds the look-ups at the segment's start; its steps are the rows that follow. */
typedef struct {
    double offset, length; /* from the window's start */
    size_t row, first_stretch;
    int32_t steps;
    uint32_t pulses; /* the trains that fire at its start */
    int8_t order;
    bool implicit; /* some discrete delay is shorter than a step, or some step needs passes */
} sf_segment;

typedef struct {
    double start, longest_step; /* as it would be with no slant */
    int32_t first_segment, segments, zone;
    int32_t period;   /* that holds it. Where there are none, each window counts as one. */
    size_t first_row; /* if no windows were shared */
} sf_window;

/* In a padded plan, some lane reads the history through a tap to make each of the first `nodes`
 * nodes. Unless the past is constant, each has two samples: for its step's midpoint and end. */
typedef struct {
    size_t nodes, first_sample;
} sf_history_reads;

typedef struct {
    int64_t step_count, node_count, bytes;
    double window_length, end, resolution, longest_delay;
    int32_t taps, zones, split;
    size_t rows;            /* if no windows were shared */
    sf_shortness shortness; /* the most of any delay, on any step */
    bool has_constant_past;
    bool periodic; /* the equations repeat from window to window, once one-off events are over */
    bool follows_period;       /* of some pulses or waves */
    double last_event, season; /* the season is the longest wave or interval between pulses */
    uint32_t final_pulses;
    int32_t window_count, whole_windows; /* a window cut short by the end is not whole */
    int32_t parts, whole_periods;        /* the first is the number of windows in a period */
    int32_t repeat_from;                 /* whole windows from here on are one and the same */
    /* The largest `back`: overall, in those windows, and from those to the end. */
    int32_t deepest, steady_depth, late_depth;
    sf_window *windows;
    sf_segment *segments;
    sf_step *steps;
    sf_lookup *lookups; /* [row][midpoint, end][tap] */
    double *weights;
    sf_stretch *stretches;
    sf_sample *samples; /* sample j is ring node -1 - j */
    size_t stretch_count, sample_count;
    /* NULL but in a padded plan, which has no steps, look-ups or samples: see padded.h. */
    sf_history_reads *history_reads; /* [tap] */
} sf_plan;

sf_status sf_plan_make(const sf_mesh *mesh, sf_poll poll, sf_plan **plan);
/* A plan with its windows, segments and stretches, but no steps, look-ups or samples. */
sf_status sf_plan_outline(const sf_mesh *mesh, sf_plan **plan);
void sf_plan_free(sf_plan *plan);

/* How many windows back the longest delay reaches. */
double sf_windows_reached(const sf_plan *plan);

/* The time that an outcome needs to show: the longest delay or season. */
static inline double sf_memory_of(const sf_plan *plan)
{
    return plan->season > plan->longest_delay ? plan->season : plan->longest_delay;
}

static inline bool sf_is_padded(const sf_plan *plan) { return plan->history_reads != NULL; }

/* From a stretch's start to one of its nodes. `growth` is its slant over its number of steps. */
static inline double sf_node_offset(double mean_step, double slant, double growth, int32_t node)
{
    return node * mean_step * (1 - slant + growth * node);
}

/* Where the slope may jump, the ring keeps both limits: one delay from now, a step will end on
 * this break and the next will start on it. Only a window's first segment may start smoothly. */
static inline bool sf_restarts(const sf_segment *segment) { return segment->order <= SF_KINK; }

/* The roughness only needs the order of magnitude. It takes one step in so many, counted from a
 * segment's last, and the first, since a jump may set off a transient that is over in a step or
 * two.
 */
enum { SF_ROUGHNESS_STRIDE = 4 };

/* Weights of value and slope at a step's start, then at its end, for the cubic at `share`. It
 * serves numbers and vectors. */
#define SF_HERMITE(share, h, weights)                                                              \
    ((weights)[0] = (1 - share) * (1 - share) * (1 + 2 * share),                                   \
     (weights)[1] = h * share * (1 - share) * (1 - share),                                         \
     (weights)[2] = share * share * (1 + 2 * (1 - share)),                                         \
     (weights)[3] = -h * share * share * (1 - share))

static inline void sf_hermite(double share, double h, double weights[4])
{
    SF_HERMITE(share, h, weights);
}

/* The last step that starts before `offset`, or else the first. */
static inline int32_t sf_step_holding(const sf_step *steps, int32_t count, double offset)
{
    int32_t index = 0;
    for (int32_t last = count - 1; index < last;) {
        int32_t middle = index + (last - index + 1) / 2;
        if (steps[middle].offset < offset) index = middle;
        else last = middle - 1;
    }
    return index;
}

/* Where an output time after the start falls. */
typedef struct {
    int32_t window, segment, step;
    bool ends_segment;
    double weights[4];
} sf_place;

void sf_plan_locate(const sf_plan *plan, const double *times, int64_t count, sf_place *places);

#endif
