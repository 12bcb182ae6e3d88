/* A block of members in flight. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* Steps of the shadow, or half as many as of the main track, between looks at the trail. */
enum { BATCH = 16, TRAIL_NODES = 2 * BATCH + 1, LONG_BATCH = 128, LAPS_REMEMBERED = 3 };

/* The terms in t that all members share, by the plan's row. `cells` is NULL if they do not. */
typedef struct {
    vec *cells;
    bool *is_known;
} term_table;

/* See trend.h. */
typedef struct {
    vec infection[GROUP], least_infection[GROUP], most_infection[GROUP], rise[GROUP];
    vec seen[GROUP], slope[GROUP], upturns[GROUP];
    vec last_peak[GROUP], higher_peaks[GROUP], lower_peaks[GROUP];
    vec *least, *most, *last, *fading, *scale, *final; /* the tables of sf_trend */
    int32_t open_span;
} trend;

/* A track's counters at the end of the last window, and their gains in that and the one before.
 * Once settled, a period takes each value to its ratio times itself, plus its drift. */
typedef struct {
    vec *count, *gain, *earlier_gain, *drift;
} tally;

typedef struct block block;
struct block {
    const sf_job *job;
    const sf_program *program;
    int cells, infectious_count;
    int shown; /* the compartments, without the sensors */
    int roles; /* all that any compartment has */
    int32_t *infectious;
    int64_t members[LANES]; /* spare lanes repeat the last member */
    int used;
    track main, shadow;
    int64_t steps;

    /* The tape's registers, and the parts of them that the rest of the code uses. */
    vec *state, *rates, *channels, *terms, *times, *constants;
    vec *scratch;   /* the interpreted loop's arrays, which the registers follow */
    vec *own_terms; /* of one batch */
    term_table main_terms, shadow_terms;
    vec *coefficients; /* of the past */

    sf_place *places;
    int64_t next_output, next_node;
    int32_t closing_from;
    vec *minimum, *maximum, *area;
    double closing_time;

    vec *size, *scale,
        *lowest; /* the largest magnitude in the window and so far; the least value */
    vec *difference, *defect, *bend; /* the last is the defect made at kinks */
    vec *noise_share;
    vec per_head[GROUP], kinked[GROUP], failure_time[GROUP], suspect[GROUP];

    trend trend;
    tally main_tally, shadow_tally;

    /* Laps in a row in which every lane was near a periodic state. */
    int calm_laps;
    bool has_snapshot, settled;
    vec *before, *changes, *snapshot, settled_infection[GROUP];
    vec *ratios; /* from one period to the next, for compartments then channels; 1 unless vanishing
                  */
};

INLINE vec infectious_total(const block *b, const vec *rows, int g)
{
    vec total = spread(0);
    for (int i = 0; i < b->infectious_count; i++) total += rows[AT(b->infectious[i])];
    return total;
}
