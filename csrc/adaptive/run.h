/* One solution in the making, and the parts of the driver that work on it. */
#ifndef SF_ADAPTIVE_RUN_H
#define SF_ADAPTIVE_RUN_H

#include <float.h>
#include <math.h>
#include <string.h>

#include "../list.h"
#include "../plan.h"
#include "../poller.h"
#include "adaptive.h"

/* Compiled code is all of the driver's text in one unit, in which the routine is a constant. Its
 * loops unroll, and it does the same arithmetic in the same order, so it gives the same bits. */
#ifdef SF_COMPILED
#define SF_PART static
#define SF_HOT static inline __attribute__((always_inline))
#define SF_COLD static __attribute__((cold, noinline))
static const sf_routine compiled_routine;
#else
#define SF_PART
#define SF_HOT
#define SF_COLD
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int32_t i = 0; i < (count); i++)

/* With a NaN these give b. */
static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double sign_of(double x) { return (x > 0) - (x < 0); }

static inline void copy(double *to, const double *from, int32_t count)
{
    EACH(i, count) to[i] = from[i];
}

/* A time as the sum of two numbers. After a pulse, an absurd rate needs steps far below the
 * rounding of the clock, and so does its echo. */
typedef struct {
    double high, low;
} moment;

static inline moment later(moment m, double by)
{
    double sum = m.high + by, part = sum - m.high;
    double low = m.low + ((m.high - (sum - part)) + (by - part)), high = sum + low;
    return (moment){high, low - (high - sum)};
}

/* The same, but with `low` of any size. That is quicker, and does for `since`. */
static inline moment roughly_later(moment m, double by, double more)
{
    double sum = m.high + by, part = sum - m.high;
    return (moment){sum, (m.low + ((m.high - (sum - part)) + (by - part))) + more};
}

static inline double since(moment a, moment b) { return (a.high - b.high) + (a.low - b.low); }

/* A step's solution is a polynomial in the share of the step, with this many terms. */
enum { TERMS = 5 };

static inline double value_at(const double *p, double x)
{
    const double square = x * x;
    return p[0] + (x * p[1] + square * (p[2] + x * p[3] + square * p[4]));
}

static inline double slope_at(const double *p, double x)
{
    return p[1] + x * (2 * p[2] + x * (3 * p[3] + x * 4 * p[4]));
}

/* Polynomials over consecutive spans of time. `pace` is the inverse of the step, which an event may
 * have cut short to `length`. */
typedef struct {
    moment start;
    double pace, length;
} piece;

typedef struct {
    SF_LIST(piece) pieces;
    SF_LIST(double) terms; /* a row for each piece, which starts with [width][TERMS] */
    int32_t width;
    size_t row;
    int64_t dropped; /* pieces that no delay can reach any more; they keep their numbers */
} history;

/* The solution is smooth from one segment's start to the next. The given past has segments too. */
typedef struct {
    moment start;
    int32_t order;       /* the lowest derivative that jumps at the start */
    int64_t first_piece; /* or -1 in the given past */
} segment;

/* The stages of a step are at so many times. */
enum { RECALLED = 6 };

/* A tap stays in its segment for a whole step, and extrapolates it if it must. So the rates are
 * smooth on every attempt, and the step can be cut where the tap leaves. */
typedef struct {
    sf_tap fixed;
    double scale;    /* that makes its density integrate to 1 */
    double earliest; /* that the given past reaches for it */
    int64_t segment;
    moment entered; /* when it was due to enter that */
    double slip;    /* how much later it did, by rounding; a steep start must not be missed */
    /* Last read, and read at the step's start and end. The given past's are below 0. */
    int64_t piece, first_piece, end_piece;
    double delay, longest;    /* last read, and so far */
    double pace;              /* of the time that it reads, on the last step */
    int32_t first_moment;     /* of its reads, in a cluster */
    int32_t recalls;          /* sums over the old pieces that were found on this step */
    double offsets[RECALLED]; /* of the last ones */
} tap;

typedef enum { STOP, PULSE, ECHO } entry_kind;

/* Something that is due at a known time, and again `every` so long if that is positive. */
typedef struct {
    moment time;
    double every, origin, count;
    entry_kind kind;
    int32_t order, index; /* the train or the tap */
    int64_t segment;      /* that the tap then enters */
} entry;

/* The state of a switch, cap or trigger. Its side is a register. */
typedef struct {
    double offset; /* where its gap counts as zero; a slide may have left it a little way off */
    /* If it shares the surface that is being slid along: its sides below and above that. */
    double ties[2];
    double fastest; /* of its drifts at such times */
    double events;  /* crossings or firings */
    /* Of a trigger: its last firing, the interval before, and the first of those that shrink. */
    double last_time, last_interval, first_interval, last_ratio;
    /* Of a switch: its speeds at its last two crossings, and how many crossings were slower. */
    double speeds[2], dwindling;
} gap;

typedef struct {
    double *jacobian, *real_lu, *complex_lu; /* the last holds real parts, then imaginary ones */
    int32_t *rows;
    double *direction;             /* in which the Jacobian is largest */
    double *last_errors, foreseen; /* the last step's estimates, and the next one's if as long */
    double radius;                 /* its spectral radius */
    double factored_h;             /* 0 if the factors are out of date */
    double contraction;            /* of Newton's method */
    bool has_jacobian, is_fresh;
} implicit_state;

typedef struct {
    const sf_task *task;
    const sf_routine *routine;
    sf_poller *poller;
    sf_budget budget;
    bool (*ask)(sf_poller *); /* whether to stop */
    double *registers, *memory;
    int64_t member, timing;
    double tol, parts;       /* for each step; and the fewest steps from one stop to the next */
    double resolution, tick; /* of the clock at its largest; and as a share of the time */

    /* The step from `now` to `end`, `length` later. `k` are the rates at its start, if known. */
    moment now, end, stop;
    double h, length, taken, proposal, longest; /* `taken` is the length as a share of h */
    double *y, *k, *next_y, *next_k, *polynomial, *last_polynomial, *stages, *errors;
    double after_pulse;        /* the step that would have suited the last pulse's transient */
    double last_h, last_share; /* of the last polynomial; 0 if a break lies between */
    bool knows_k, arrives, reads_itself, has_ended;
    /* Errors count against a value plus its floor, and may be as large as its rounding noise. */
    double *peaks, *floors, *floor_shares, *seeds, *noise, *noise_sums, *damping, *weights;
    double *largest_seeds; /* which the member's earlier attempts have shown to be small enough */
    bool is_noisy, is_first_attempt;
    double largest_peak, shortest_integral;

    history states, integrands;
    SF_LIST(segment) segments;
    SF_LIST(entry) agenda;
    tap taps[SF_MOST_TAPS];
    double *recalled;   /* [tap][RECALLED][read] */
    int32_t last_order; /* breaks of higher order have no echoes */
    double longest_delay;

    gap *gaps;
    double *margins, *leeways;      /* margins: [sample][margin], and a spare row */
    double *values, *sizes, *spare; /* of the gaps at `now`; and a row for their drifts */
    int32_t located;                /* the margin that ended the step, or -1 */
    double until_event;             /* from the step's end, if one is foreseen; else infinity */
    int32_t slide, slide_order;     /* the switch that is being slid along, or -1 */
    double drifts[2], share;        /* of its gap, below and above; and the weight of above */
    int32_t order;                  /* of the break at `now` */
    uint32_t fired;                 /* the trains that fired at `now` */
    int64_t events;
    double ripple;
    double lateness; /* of a trigger that left a slide's level, over the time since the start */
    SF_LIST(double) firings;

    bool is_implicit;
    int32_t passes;          /* of the last explicit attempt */
    int32_t votes, patience; /* for a change of method, and how many are needed */
    double stay; /* about how many explicit steps those since the last change stand for */
    double eigenvalue, stiffness;
    implicit_state implicit;

    int64_t steps, attempts, stalls, stalled_step;
    double stalled_at, checked_at, events_checked_at;
    sf_cause cause;
    int32_t culprit;
} run;

static inline const sf_routine *routine_of(const run *r)
{
#ifdef SF_COMPILED
    return &compiled_routine;
#else
    return r->routine;
#endif
}

/* A margin is positive until its event. See margins.c. */
enum { SAMPLES = 5, TAP_MARGINS = 3 };
/* It must pass zero by this share of its terms, so that rounding makes no events. */
static const double ROUNDING = 16 * DBL_EPSILON;
/* Even at a level of 0, rounding moves a slide by up to this share of its drifts. */
static const double WANDERING = 1e-13;
/* Two gaps are zero together if each is within this share of its terms. */
static const double TOGETHER = 1e-10;

/* A gap that is this long from its zero is on it, for all that rounding can tell. */
static inline double instant_of(const run *r)
{
    return WANDERING * (r->task->mesh->end - r->task->mesh->start) + r->resolution;
}

static inline int32_t margin_count(const run *r)
{
    return routine_of(r)->gaps + TAP_MARGINS * routine_of(r)->taps + 1;
}

INLINE int32_t first_read(const run *r, int32_t t) { return routine_of(r)->tap_list[t].first_read; }
static inline bool goes_on(const run *r) { return !r->cause && !r->budget.status; }

static inline void fail(run *r, sf_cause cause, int32_t culprit)
{
    if (!r->cause) r->cause = cause, r->culprit = culprit;
}

static inline void note_break(run *r, int32_t order)
{
    if (order < r->order) r->order = order;
}

static inline bool is_fixed(const run *r) { return isinf(r->task->local_tol); }

static inline int32_t kind_of(const run *r, int32_t j) { return routine_of(r)->gap_kinds[j]; }
static inline bool is_switch(const run *r, int32_t j) { return kind_of(r, j) < SF_EDGE; }
static inline bool is_trigger(const run *r, int32_t j) { return kind_of(r, j) == SF_TRIGGER; }

static inline bool is_edge(const run *r, int32_t j)
{
    return kind_of(r, j) == SF_EDGE || kind_of(r, j) == SF_LAGGED_EDGE;
}

static inline bool is_lagged(const run *r, int32_t j)
{
    return kind_of(r, j) == SF_LAGGED_SWITCH || kind_of(r, j) == SF_LAGGED_EDGE;
}

static inline bool is_tied(const run *r, int32_t j)
{
    return r->gaps[j].ties[0] != 0 || r->gaps[j].ties[1] != 0;
}

/* Where a gap is flat it is 0, whatever its offset. */
static inline double off_zero(const run *r, int32_t j, double value)
{
    return smaller(fabs(value - r->gaps[j].offset), fabs(value));
}

/* A trigger's side only says whether it is armed, so it does not go with the leader's. */
static inline bool is_led(const run *r, int32_t j) { return is_tied(r, j) && !is_trigger(r, j); }

static inline double *ignores_sides_of(const run *r)
{
    return r->registers + routine_of(r)->at.time + 2;
}
static inline double *sides_of(const run *r) { return r->registers + routine_of(r)->at.sides; }
static inline double *gaps_of(const run *r) { return r->registers + routine_of(r)->at.gaps; }
static inline double *sizes_of(const run *r) { return r->registers + routine_of(r)->at.sizes; }
static inline double *rates_of(const run *r) { return r->registers + routine_of(r)->at.rates; }
static inline double *lags_of(const run *r) { return r->registers + routine_of(r)->at.lags; }
static inline double *slopes_of(const run *r)
{
    return r->registers + routine_of(r)->at.lag_slopes;
}
static inline double *forcing_of(const run *r) { return r->registers + routine_of(r)->at.forcing; }

static inline int32_t forcing_count(const run *r)
{
    return routine_of(r)->at.constants - routine_of(r)->at.forcing;
}

static inline bool plays(const run *r, int32_t i, int role)
{
    return r->task->job->program->roles[i] & role;
}

/* equations.c. The state is in the first registers, and offsets count from `now`. */
SF_HOT void sf_execute(run *r, int32_t section);
SF_HOT void sf_load_time(run *r, double offset, bool reads_past, bool with_slopes);
SF_HOT void sf_find_rates_with(run *r, double offset, const double *forcing, double *rates);
SF_COLD void sf_find_drifts(run *r, int32_t section, double *drifts, double *rates);
SF_PART void sf_set_side(run *r, int32_t leader, double side);

INLINE void sf_find_rates(run *r, double offset, double *rates)
{
    sf_find_rates_with(r, offset, NULL, rates);
}

INLINE void load_now(run *r, bool reads_past, bool with_slopes)
{
    copy(r->registers, r->y, routine_of(r)->unknowns);
    sf_load_time(r, 0, reads_past, with_slopes);
}

/* history.c */
SF_PART void sf_begin_history(run *r);
SF_HOT void sf_read_tap(run *r, int32_t index, double offset, bool with_slopes);
SF_PART void sf_keep_step(run *r);
SF_COLD void sf_add_break(run *r, int32_t order);

/* agenda.c */
SF_PART void sf_begin_agenda(run *r);
SF_COLD void sf_schedule(run *r, entry due);
SF_PART uint32_t sf_take_due(run *r);

/* weights.c */
SF_PART void sf_begin_weights(run *r);
SF_HOT void sf_follow_sizes(run *r);
SF_PART void sf_find_noise(run *r);
SF_HOT void sf_weigh(run *r, const double *end);

/* explicit.c and implicit.c. An attempt fills the polynomial and `next_y`. It returns its error
 * as a share of what is allowed: NaN if some value is not finite, infinity if it did not converge.
 */
SF_PART double sf_attempt_explicit(run *r);
SF_PART double sf_attempt_implicit(run *r);

/* margins.c */
SF_PART void sf_find_margins(run *r, double share, double *margins);
SF_PART void sf_find_leeways(run *r);
SF_PART void sf_carry_margins(run *r);
SF_PART double sf_find_event(run *r);

/* events.c */
SF_PART void sf_handle_events(run *r);
SF_PART void sf_fire(run *r, uint32_t trains);
SF_PART void sf_look_at_gaps(run *r);

/* switches.c. These work on the gaps that were last looked at. */
SF_COLD void sf_cross_switch(run *r, int32_t j, double from);
SF_COLD bool sf_starts_in_slide(run *r);
SF_COLD bool sf_review_slide(run *r, const double before[2]);
SF_COLD void sf_mark_slide(run *r, double marks[2]);
SF_COLD void sf_end_slide(run *r, double side);
SF_COLD double sf_slide_doubt(run *r, int32_t j);
SF_COLD void sf_part_from_slide(run *r, int32_t j);
SF_COLD bool sf_joins_slide(run *r, int32_t j);

/* steps.c */
SF_PART bool sf_open_run(run *r, const sf_task *task, sf_poller *poller);
SF_PART void sf_close_run(run *r);
SF_PART void sf_begin_run(run *r, double tol, double parts);
SF_PART void sf_take_step(run *r);
SF_PART void sf_move_on(run *r);
SF_PART void sf_guess_polynomial(run *r);

#endif
