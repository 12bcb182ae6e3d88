/* What is noted of a member's run, step by step. */
#ifndef SF_ADAPTIVE_OBSERVER_H
#define SF_ADAPTIVE_OBSERVER_H

#include "../outcome.h"
#include "../windows.h"
#include "run.h"

typedef struct {
    double seen, slope, last_peak, upturns, higher_peaks, lower_peaks;
} turns;

/* The tables of sf_trend, with a row for each compartment and then one for the infection. */
typedef struct {
    double *least, *most, *last, *fading, *scale, *final, *heights;
    /* [span][margin]: the range of each, and the events up to the span's end; first its start's. */
    double *nearest, *furthest, *events;
    sf_windows grid;
    double first_edge;
    int64_t windows, span_length, done; /* whole ones; in a span; and those that have ended */
    int32_t span;
    double infection, least_infection, most_infection;
    turns turns;
} trend;

typedef struct {
    double *memory, *scales, *lowest, *differences;
    double *minimum, *maximum, *area, closing_time; /* over the closing windows */
    /* On the part of a step that is being looked at, with the infectious total as the last row. */
    double *low, *high, *first, *state;
    double peak, peak_time, lateness; /* the last is the twin's, in firing a pulse */
    int64_t output;
    trend trend;

    SF_LIST(double) nodes;
    sf_budget budget;
    int32_t order;    /* of the break that the next node must show */
    bool pulsed;      /* there */
    bool has_skipped; /* some steps since the last node */
    double length;    /* of the piece that led to it */
} observer;

/* observer.c */
SF_PART bool sf_open_observer(observer *o, const run *r);
SF_PART void sf_close_observer(observer *o);
SF_PART void sf_begin_observing(observer *o, run *r);
SF_PART void sf_observe_step(observer *o, run *r);

/* nodes.c */
SF_PART void sf_begin_nodes(observer *o, const run *r);
SF_PART void sf_add_nodes(observer *o, const run *r);
SF_PART void sf_end_nodes(observer *o, run *r);

/* trend.c */
SF_PART void sf_begin_trend(observer *o, const run *r);
SF_PART double sf_window_end(const observer *o);
SF_PART void sf_follow_trend(observer *o, run *r, double from, double to, bool ends_window);
SF_PART sf_verdict sf_judge_run(observer *o, run *r);

#endif
