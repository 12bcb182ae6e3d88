/* RK4 method of steps for delay equations with pulses.
 *
 * Make a route, run members along it, free it. A route is read-only once made, so threads share
 * it. There is no global state. The caller validates every size and index. */
#ifndef SEIRS_H
#define SEIRS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum {
    SF_OK,
    SF_NO_MEMORY,
    SF_INTERRUPTED,
    SF_TOO_MANY_BREAKS,
    SF_TOO_MANY_STEPS,
    SF_PLAN_TOO_LARGE,
    SF_REPEATED_PULSE,
    SF_EMPTY_DENSITY,
    SF_SINGULAR
} sf_status;

/* Asked every few milliseconds; a nonzero answer stops the work. */
typedef struct {
    int (*interrupted)(void *context);
    void *context;
} sf_poll;

/* ---- Routes ---- */

enum { SF_DENSITY_TERMS = 12, SF_MOST_TAPS = 32, SF_MOST_TRAINS = 32 };

/* Piecewise polynomial in the age, each piece in powers of a variable that runs over [-1, 1]. */
typedef struct {
    int32_t pieces, kinks;
    bool rough_at_zero;
    const double *edges, *coefficients, *kink_ages;
} sf_density;

/* A way to read the past: at one delay, or as an integral over all delays up to `length`. */
typedef struct {
    double length, decay;
    bool distributed;
    const sf_density *density; /* NULL weighs every age by 1 */
} sf_tap;

/* Periodic if `every` is positive, else a calendar. */
typedef struct {
    double every, first;
    int32_t dates;
    const double *calendar;
} sf_train;

/* What the rates' dependence on t asks of a mesh: a kink if `length` is 0, a switch if it is
 * negative, else a brief piece and its steps at a fineness of 1. It recurs if `every` is positive.
 * An infinite time is none. */
typedef struct {
    double time, every, length, steps;
} sf_mark;

static inline bool sf_is_one_off_switch(sf_mark mark)
{
    return mark.length < 0 && mark.every == 0 && mark.time < 1e300;
}

/* All that shapes one plan. */
typedef struct {
    double start, end;
    bool pulse_at_start, has_constant_past;
    bool continues; /* an earlier run */
    int32_t tap_count, train_count, switch_count, knot_count, zone_count;
    const sf_tap *taps;
    const sf_train *trains;
    const double *switches;
    /* Where the past is not smooth, ascending, and the lowest derivative that jumps there. */
    const double *knots;
    const int32_t *knot_orders;
    /* Of the rates' waves: 0 if there are none, infinite if they never repeat. */
    double period;
    bool period_is_found;       /* and not declared */
    bool switches_only_count;   /* they act on counters alone, so no outcome waits for them */
    double season, last_change; /* its longest wave, and when all else in it is over */
    int64_t mark_count;
    const sf_mark *marks;
    double fineness;
    double free_window; /* the windows' length where no period sets it */
    int32_t parts;      /* windows in a period: a power of 2. Above 1, nothing settles. */
    /* Zone z lasts until zone_ends[z], and has steps no longer than zone_steps[z]. With a slant,
     * they grow evenly through each window, from 1 - slant to 1 + slant times that. */
    const double *zone_ends, *zone_steps;
    const double *zone_slants; /* from 0 to below 1, or NULL for none */
    int32_t split;             /* then every step is cut in this many */
    /* Stretches of about one length get as many steps, so that more timings can share a plan. */
    bool rounds_lengths;
    int64_t max_breaks, max_steps, max_bytes;
} sf_mesh;

/* By default a train begins one interval after 0. A new run that starts at 0 may fire there too. */
static inline bool sf_skips_zero(const sf_mesh *mesh) { return mesh->start < 0 || mesh->continues; }

/* A timing is a set of delays and dates. Each array here has a row for each timing, and members
 * order[bounds[t]] up to order[bounds[t + 1]] have timing t. */
typedef struct {
    int64_t count;
    const int64_t *bounds;
    const double *delays, *decays;    /* [timing][tap] */
    const double *intervals, *firsts; /* [timing][train] */
    const double *periods, *switches;
    const double *calendars; /* the trains' dates, one train after another */
    int64_t calendar_length;
    const int32_t *dates, *distributed; /* for all: how many each train has; whether each tap is */
    /* Unless each timing has its own, these have one row. */
    const sf_density *const *densities;
    const sf_mark *marks;
    bool has_own_densities, has_own_marks;
} sf_timings;

typedef struct {
    const sf_mesh *mesh; /* without what the timings give, or the split */
    const sf_timings *timings;
    /* The route covers timings from `first` on, until it takes about this many bytes. */
    int64_t first, enough_bytes;
    /* If so, results come from half steps. The mesh itself runs alongside as their twin, and the
     * largest difference measures the error. */
    bool halved;
    sf_poll poll;
} sf_request;

/* The plans for some timings. */
typedef struct sf_route sf_route;

typedef struct {
    int64_t timings;      /* how many it covers */
    int64_t steps, nodes; /* of the longest plan */
    /* The times at which a run reads the past, and from which side: -1 left, +1 right. */
    int64_t past_count;
    const double *past_times;
    const int8_t *past_sides;
} sf_route_facts;

sf_status sf_route_make(const sf_request *request, sf_route **route);
const sf_route_facts *sf_route_describe(const sf_route *route);
void sf_route_free(sf_route *route);

/* The least common multiple of the periods, or infinity if there is no small one. */
double sf_common_period(const double *periods, int32_t count);
/* Times closer than this, in a run that ends at `end`, are one time. */
double sf_time_resolution(double end);
double sf_resolution_of(const sf_mesh *mesh);

/* ---- Programs ---- */

typedef enum {
    SF_COPY,
    SF_ADD,
    SF_SUB,
    SF_MUL,
    SF_DIV,
    SF_NEG,
    SF_MULADD,
    SF_MULSUB,
    SF_SUBMUL,
    SF_MIN,
    SF_MAX,
    SF_BELOW,
    SF_POW,
    SF_EXP,
    SF_LOG,
    SF_SQRT,
    SF_SIN,
    SF_COS,
    SF_TANH,
    SF_FLOOR,
    SF_LOOKUP /* of a in the table that starts at place b */
} sf_opcode;

typedef struct {
    int32_t op, out, a, b, c, d;
} sf_instruction;

/* Sections of a tape. SF_TERMS finds the terms in t alone. SF_NODE finds the rates, the channels
 * and their slopes. Pulse p is section SF_PULSES + p, and writes the new values as the rates. */
enum { SF_SWITCHES, SF_TERMS, SF_RATES, SF_CHANNELS, SF_NODE, SF_FLOWS, SF_PULSES };
/* Roles of a compartment. */
enum {
    SF_INFECTIOUS = 1,
    SF_DRIVER = 2, /* the infection depends on it */
    /* A difference of flows that can be far larger than itself, so that their rounding errors bound
     * its accuracy. Section SF_FLOWS writes their size as its rate. */
    SF_CANCELLING = 4,
    SF_COUNTER = 8,
    SF_CARRIER = 16, /* it is infectious, or infection can come back from it */
    SF_TIMED = 32,   /* a carrier with a delayed outflow */
    SF_SIGNED = 64
};

/* A channel is a function of the state that has a history. A lag is a channel read by a tap.
 * Registers, in order: state, rates, lags, channels, their slopes, terms, time, segment time, the
 * constants that the caller gives, switches, and working space. */
typedef struct {
    int32_t compartments, channels, lags, taps, terms, constants, registers;
    int32_t sensors; /* the last compartments, which no input or result has: see lanes/kinks.h */
    bool scale_free, integrates_kink;
    bool may_switch; /* the rates are no polynomial in the state, so they may change abruptly */
    const int32_t *roles, *lag_channel, *lag_tap, *tap_distributed;
    const sf_instruction *code;
    const int32_t *sections; /* section s is code[sections[s]] up to code[sections[s + 1]] */
    const double *tables;
} sf_program;

/* ---- Compiled code ---- */

/* The forms of the loop in lanes/rk4.h. They differ in how the stages read a discrete delay, and
 * paced lanes each have steps of their own. */
typedef enum {
    SF_CLASSICAL,
    SF_MATCHED,
    SF_IMPLICIT,
    SF_PACED,
    SF_PACED_MATCHED,
    SF_LOOPS
} sf_loop;

struct track;
struct batch;
typedef void sf_stepper(struct track *track, const struct batch *batch);

/* A program's code, by [narrow or wide block][loop]. Where there is none, the tape is interpreted.
 * An entry may be set, atomically, while runs are under way. */
typedef sf_stepper *sf_steppers[2][SF_LOOPS];
/* In the same order, about how many nanoseconds the tape took for its steps, or would have. */
typedef int64_t sf_work[2][SF_LOOPS];

typedef struct {
    const char *name;
    sf_stepper *stepper;
} sf_entry;
/* Generated at build time: the catalogue's code, up to an entry with no name, and the text of the
 * headers that more can be compiled from. */
extern const sf_entry sf_catalogue[];
extern const char sf_headers[];

/* ---- Runs ---- */

typedef enum { SF_BASELINE, SF_AVX2, SF_AVX512 } sf_isa;
sf_isa sf_best_isa(void);

/* Row r of member m is data[r * row + m * member]. */
typedef struct {
    const double *data;
    ptrdiff_t row, member;
} sf_rows;

/* A compartment's past at sample j: weights[j][0..width) times coefficients from first[j] on. */
typedef struct {
    int32_t compartment, width, coefficient_count;
    sf_rows coefficients;
    const int32_t *first;
    const double *weights;
} sf_past;

typedef enum { SF_EXTINCT, SF_PERSISTENT, SF_UNDECIDED, SF_FAILED } sf_outcome;

/* Why a member is undecided. */
typedef enum {
    SF_NO_DOUBT,
    SF_TOO_SHORT,
    SF_CHANGING,
    SF_GROWING,
    SF_FALLING,
    SF_TROUGH,
    SF_SWINGING,
    SF_UNDERFLOWED
} sf_doubt;

/* Rows of the summary: these, then final, minimum, maximum and mean of each compartment. */
enum {
    SF_OUTCOME,
    SF_NEGATIVE,
    SF_PEAK,
    SF_PEAK_TIME,
    SF_STEPS,
    SF_DIFFERENCE,
    SF_SUSPECT,
    SF_RISE,
    SF_FAILURE_TIME,
    SF_DOUBT,
    SF_ROUNDING, /* the relative error that rounding may leave, where that is above tol */
    SF_KINKED,
    SF_SCALARS
};
/* Rows of the profile, which the choice of mesh reads. The first three count against each
 * compartment's size in the window, and the others against its largest so far. */
enum {
    SF_DEFECT,
    SF_DEFECT_RATE,
    SF_ROUGHNESS,
    SF_OVERALL_ROUGHNESS,
    SF_ZONE_DIFFERENCE,
    SF_PROFILE_ROWS
};

/* A member has so many clues from each compartment, and from each channel: see lanes/forecast.h. */
enum { SF_CLUE_STATES = 4, SF_CLUE_SAMPLES = 16, SF_MOST_MODES = 48 };

static inline int32_t sf_clue_count(const sf_program *program)
{
    return SF_CLUE_STATES * program->compartments + (SF_CLUE_SAMPLES + 1) * program->channels;
}

/* A member's clues and results are the first row of these tables, plus a weighted sum of the other
 * rows, which are the modes. A mode is zero at the pivots of those before it. */
typedef struct {
    int32_t modes;
    const int32_t *pivots; /* a clue for each mode */
    const double *clues;   /* [row][clue] */
    const double *states;  /* [row][final, minimum, maximum, mean][compartment] */
    const double *outputs; /* [row][compartment][time] */
    const double *peaks;   /* [row][zone][height, time] */
    /* No peak after the horizon is above the first. One counts if it is this many times the last.
     */
    double later_peak, least_rise;
    sf_outcome outcome;
    sf_doubt doubt;
    /* A member is suspect if it is beyond these. */
    const double *least, *most_misfit; /* of each clue's magnitude */
    double most_weight, least_peak;
    int32_t gauge_count;
    const double *gauges; /* [row][gauge]: some of its results */
    const double *ranges; /* [gauge][lowest, highest] */
} sf_forecast;

typedef struct {
    const sf_program *program;
    sf_isa isa;
    sf_steppers *steppers;
    sf_work *work; /* added to */
    sf_poll poll;
    int64_t members;
    const int64_t *order, *bounds; /* as in sf_timings */
    sf_rows start, constants, population;
    int32_t past_count;
    const sf_past *pasts;
    double tol;
    bool settle;
    bool shares_terms;     /* all members have the same terms in t */
    bool match_lags;       /* see lanes/lags.h; false is the textbook method */
    bool has_steep_switch; /* in the state, at these parameters: see lanes/kinks.h */
    /* A member is suspect if its roughness or defect in some zone, or the factor by which its
     * infection rises, is above these; or if a compartment stays below its least scale, so that
     * an ordinary error is a large share of it. NULL turns the watch off. */
    const double *limits; /* [zone][row of the profile] */
    double rise_limit;
    const double *least_scales;
    const double
        *floors;     /* of the sizes that each compartment's local errors count against, or NULL */
    int32_t horizon; /* unless it is 0, members stop after so many zones */
    const sf_forecast *forecast; /* of the rest; if it is NULL, they leave only their clues */
    double *clues;               /* [clue][member], or NULL */
    double *weights;             /* of the forecast's modes: [mode][member], or NULL */
    double *zone_peaks; /* [zone][height, time][member], in place of the summary's; or NULL */
    int64_t output_count;
    const double *output_times; /* ascending */
    double *outputs;            /* [member][compartment][time] */
    double *summary;            /* [row][member] */
    double *profile;            /* [row][member][zone], zeroed by the caller, or NULL */
    double *scales;             /* [compartment][member]: the largest size reached, or NULL */
    /* For a single member, or NULL: every node's time, the order of the break there, whether a
     * pulse leads to it, and [node][value, slope][compartment]. Two more nodes hold the left
     * limit at the start and the right limit at the end. */
    double *node_times, *node_states;
    int8_t *node_orders, *node_pulsed;
} sf_job;

sf_status sf_run(const sf_job *job, const sf_route *route);

#endif
