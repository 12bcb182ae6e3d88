/* The adaptive driver, for models that can follow no plan: those with triggered pulses, switches on
 * the state or delays that vary, and stiff ones.
 *
 * Each member takes steps of its own, by Dormand and Prince's pair or by Radau IIA, beside a looser
 * twin that measures its error. There is no global state. The caller validates every size. */
#ifndef SF_ADAPTIVE_H
#define SF_ADAPTIVE_H

#include "../seirs.h"

/* Sections of a routine. Then come one for each tap, which finds its delay, and one for each
 * pulse, which writes the new state as the rates. */
enum {
    SF_FIND_RATES,
    SF_FIND_GAPS,
    SF_FIND_GAP_SIZES,  /* of the terms that cancel in a gap */
    SF_FIND_DRIFTS,     /* the rates, and the gaps' first derivatives in time as the gaps */
    SF_FIND_BENDS,      /* the same with the second derivatives */
    SF_FIND_TANGENTS,   /* the Jacobian times the tangents, as the rates */
    SF_FIND_FLOWS,      /* the size of the terms that cancel in each rate, as the rates */
    SF_FIND_INTEGRANDS, /* with the gaps within them, and their sizes */
    SF_HOLD,            /* what depends on the segment time alone */
    SF_FIND_FORCING,    /* dear terms in t alone, which the rates and the tangents then read */
    SF_FIND_DELAYS
};

/* The first register of each kind. The state comes first. */
typedef struct {
    int32_t rates, tangents, lags, lag_slopes, delay, sides, gaps, sizes;
    int32_t time; /* then the segment time, 1 if the switches are to ignore their sides, ROUNDING */
    int32_t forcing, constants, end_of_constants, count;
} sf_registers;

/* The reads from `first_read` up to the next tap's are this one's. */
typedef struct {
    int32_t first_read, is_distributed, varies;
} sf_routine_tap;

/* What a gap is. Its zeros are where the equations change. */
typedef enum {
    SF_SWITCH,
    SF_LAGGED_SWITCH,   /* it reads the past, whose second derivative is not at hand */
    SF_REPEATED_SWITCH, /* a delay or a later switch repeats it, and cannot follow a slide */
    SF_EDGE,            /* a cap within a switch, which may be flat beyond it and so change there */
    SF_LAGGED_EDGE,
    SF_CAP, /* a minimum or maximum */
    SF_TRIGGER
} sf_gap_kind;

/* A model's equations, for one member at a time. The unknowns are the compartments, and then the
 * integral over the present step of each distributed delay's integrand. */
typedef struct {
    int32_t compartments, unknowns, kept, taps, gaps, trains;
    int32_t watches;           /* it has gaps, or delays that vary */
    int32_t margins_read_past; /* one of those does */
    sf_registers at;
    const sf_routine_tap *tap_list; /* with one more, which ends the reads */
    const int32_t *reads;           /* a place in `kept_list`, or an integrand's number */
    const int32_t *kept_list;       /* the compartments whose past is read */
    const int32_t *gap_kinds, *gap_trains;
    const sf_instruction *code;
    const int32_t *sections;
    const double *tables;
} sf_routine;

struct pair;
typedef void sf_routine_code(struct pair *);

/* A kept compartment's given past. In each piece, every basis function is a polynomial in a
 * variable that runs over [-1, 1]. */
typedef struct {
    int32_t width, terms;
    sf_rows coefficients;
    const int32_t *first;  /* [piece]: the first coefficient that counts */
    const double *weights; /* [piece][width][terms] */
    double earliest;
} sf_given;

typedef enum {
    SF_NO_CAUSE,
    SF_NOT_FINITE,
    SF_PILE_UP,
    SF_TWO_SURFACES,
    SF_REPEATED_SLIDE,
    SF_CHATTER,
    SF_NEGATIVE_DELAY,
    SF_BEYOND_PAST,
    SF_STUCK_DELAY,
    SF_TOO_LONG,
    SF_HIDDEN_JUMP
} sf_cause;

/* Rows of the report. */
enum {
    SF_CAUSE,
    SF_CULPRIT,   /* the compartment, gap or tap of a failure */
    SF_TIME_READ, /* by a tap that went beyond the given past */
    SF_FIRST_DIFFERENCE,
    SF_STIFFNESS, /* the integral of the Jacobian's spectral radius over the implicit steps */
    SF_RIPPLE,    /* what averaging a chattering switch left out, on the scale of tol */
    SF_REPORT_ROWS
};

/* A single run's nodes, as in sf_job, and its pulses. The caller frees both. */
typedef struct {
    int64_t node_count, firing_count;
    double *nodes;   /* [node][time, order, pulsed, values, slopes] */
    double *firings; /* [firing][time, train] */
} sf_record;

typedef struct {
    const sf_routine *routine;
    sf_routine_code **code; /* the tape runs until this is set, atomically */
    int64_t *work;          /* about how many nanoseconds the tape took, or would have */
    /* Of these: the roles, the members and their numbers, tol, and where the results go. */
    const sf_job *job;
    /* Of these: the span, the knots, the seasons, the free window, and the limits. */
    const sf_mesh *mesh;
    const sf_timings *timings;
    const int32_t *columns; /* of each tap in the timings */
    int32_t past_pieces;
    const double *past_edges;
    const sf_given *given;
    bool is_judged, has_twins;
    /* The first attempt's tolerance for each step, and the least that later ones may have. With an
     * infinite one all steps are the longest, and nothing is measured. */
    double local_tol, least_local_tol, longest_step;
    /* Of a run that is continued: its error, and the trains whose triggers it left on their level.
     * Those that are spent fired as they got there, and those that are due came from below. */
    double earlier_error;
    uint32_t spent, due;
    double *report; /* [row][member] */
    sf_record *record;
    int64_t record_bytes;
} sf_task;

/* Generated at build time: the text that a routine can be compiled with. */
extern const char sf_driver_text[];

sf_status sf_adapt(const sf_task *task);

#endif
