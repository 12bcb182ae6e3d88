/* A block of members in flight. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* Steps of the twin, or half as many as of the main track, between looks at the trail. */
enum { BATCH = 16, TRAIL_NODES = 2 * BATCH + 1, LONG_BATCH = 128, LAPS_REMEMBERED = 4 };
/* Enough for a period with a pulse and the echoes of three delays, or so. */
enum { STRETCHES_REMEMBERED = 16 };

/* The terms in t that all members share, by the plan's row. `cells` is NULL if they do not. */
typedef struct {
    vec *cells;
    bool *is_known;
} term_table;

/* Paced lanes' own steps, as in sf_own_steps: a row for each node or step. */
typedef struct {
    int32_t first, count; /* in their segment */
    vec *times, *lengths, *roughness_weights, *follows_break;
    const sf_stretch **events;
    uint64_t steps_with_events;
} own_steps;

/* See trend.h. All but the tables are one row. */
typedef struct {
    vec *infection, *least_infection, *most_infection, *rise;
    vec *seen, *slope, *upturns;
    vec *last_peak, *higher_peaks, *lower_peaks;
    vec *least, *most, *last, *fading, *scale, *final; /* the tables of sf_trend */
    int32_t open_span;
} trend;

/* A track's counters at the end of the last window, and their gains in that and the one before.
 * Once settled, a period takes each value to its ratio times itself, plus its drift. */
typedef struct {
    vec *count, *gain, *earlier_gain, *drift;
} tally;

typedef struct {
    /* What all the blocks of a cohort share. */
    const sf_job *job;
    const sf_program *program;
    const sf_cohort *cohort;
    int64_t member_count;
    int cells, infectious_count;
    int shown; /* the compartments, without the sensors */
    int roles; /* all that any compartment has */
    int32_t *infectious;
    int32_t closing_from, lap;
    double inverse_tol;
    int64_t step_work; /* about how many nanoseconds the tape takes for a step */
    sf_loop loop;      /* where no step is implicit */
    sf_place *places;
    term_table main_terms, twin_terms;
    size_t member_row_count;

    int used; /* spare lanes repeat a member */
    int64_t members[LANES];
    const sf_party *parties[LANES];
    int64_t steps, next_output, next_node;

    /* The tape's registers, and other working space. */
    vec *state, *rates, *channels, *terms, *times, *constants;
    vec *scratch;      /* the interpreted loop's arrays */
    vec *own_terms;    /* of one batch */
    vec *coefficients; /* of the past */
    vec *snapshot;     /* of the ring's values, a period ago */
    vec *clues;        /* see forecast.h */
    vec *is_settled;   /* one row */
    vec *earlier_high; /* in the period's earlier windows */

    /* With the constants and the rings, these rows are all that a member takes along. */
    vec *member_rows;
    track main, twin;
    vec *minimum, *maximum, *area, *closing_time; /* the last is one row */
    vec *scale; /* the largest magnitude so far. A cell's size is that in the window: main.high */
    vec *difference, *defect, *bend; /* the last is the defect made at kinks */
    vec *third_derivative;           /* on the last step whose defect was estimated */
    vec *earlier_difference;         /* in the windows that the profile has taken in */
    vec *noise_share; /* of the size, which rounding may leave where the true value is zero */
    vec *per_head, *kinked, *failure_time, *suspect; /* one row each */
    trend trend;
    tally main_tally, twin_tally;

    /* See settle.h. */
    int64_t laps_seen;
    int laggard; /* the vector last seen unsettled, which is asked first */
    bool has_snapshot, settled, extrapolates;
    vec *lap_ends;          /* [lap][a period before its end, at its end][compartment] */
    vec *settled_infection; /* one row */
    vec *ratios;            /* of one period to the last, for compartments then channels */

    /* See paced.h. The first three are one row each. */
    vec *window_length, *period_start, *covered, *delays;
    own_steps main_steps, twin_steps;
    int64_t own_outputs[LANES];                        /* each lane's next */
    vec *stretch_times;                                /* [slot][start, pace] */
    size_t remembered_stretches[STRETCHES_REMEMBERED]; /* in those slots */
} block;

/* A pass along the trail takes so many vectors at once: their sums fit in the registers, and one
 * need not wait for another. */
enum { SIDE_BY_SIDE = WIDE ? 4 : 1 };
#define FOR_SIDE_BY_SIDE                                                                           \
    UNROLLED                                                                                       \
    for (int g = 0; g < SIDE_BY_SIDE; g++)

/* The main track, then the twin if there is one. */
INLINE track *next_track(block *b, const track *tr)
{
    return tr == &b->main && b->twin.plan ? &b->twin : NULL;
}

/* The later vectors have only spare lanes. Compiled code does not step them, so they go stale. */
INLINE int vectors_in_use(const block *b) { return (b->used + WIDTH - 1) / WIDTH; }

#define FOR_VECTORS_IN_USE(g, b) for (int g = 0, in_use = vectors_in_use(b); g < in_use; g++)
#define FOR_CELLS_IN_USE(c, b, rows)                                                               \
    FOR_VECTORS_IN_USE(first, b)                                                                   \
        for (int c = first; c < (rows)*GROUP; c += GROUP)

INLINE bool has_consecutive_members(const block *b)
{
    int64_t misfit = LANES - b->used;
    for (int lane = 0; lane < LANES; lane++) misfit |= b->members[lane] - lane - b->members[0];
    return !misfit;
}

INLINE vec infectious_total(const block *b, const vec *rows, int g)
{
    vec total = spread(0);
    for (int i = 0; i < b->infectious_count; i++) total += rows[AT(b->infectious[i])];
    return total;
}

/* The same for a whole row, which is quicker. */
INLINE void infectious_totals(const block *b, const vec *rows, vec *totals)
{
    fill(totals, GROUP, 0);
    for (int i = 0; i < b->infectious_count; i++)
        FOR_GROUP
            totals[g] += rows[AT(b->infectious[i])];
}
