/* A block of members in flight. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* Steps of the shadow, or half as many as of the main track, between looks at the trail. */
enum { BATCH = 16, TRAIL_NODES = 2 * BATCH + 1, LONG_BATCH = 128, LAPS_REMEMBERED = 3 };

/* The terms in t that all members share, by the plan's row. `cells` is NULL if they do not. */
typedef struct {
    vec *cells;
    bool *is_known;
} term_table;

typedef struct block block;
struct block {
    const sf_job *job;
    const sf_program *program;
    int cells, infectious_count;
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
    vec *difference, *defect;
    vec per_head[GROUP], noise[GROUP], failure_time[GROUP], suspect[GROUP];

    vec infection[GROUP], least_infection[GROUP], most_infection[GROUP], rise[GROUP];
    vec falling[GROUP], upturns[GROUP], heights[SF_SPANS * GROUP], *marks;
    vec last_heights[SF_MARKS * GROUP], *last_marks; /* the last windows before an underflow */

    /* Laps in a row in which every lane was near a periodic state. */
    int calm_laps;
    bool has_snapshot, settled;
    vec *before, *changes, *snapshot, settled_infection[GROUP];
    vec *ratios; /* from one period to the next, for compartments then channels; 1 unless vanishing
                  */
};

/* What rounding leaves in compartment i even where its true value is zero. */
INLINE vec noise_in(const block *b, int i, int g)
{
    return b->program->roles[i] & SF_CANCELLING ? b->noise[g] : spread(SF_UNDERFLOW);
}

INLINE vec infectious_total(const block *b, const vec *rows, int g)
{
    vec total = spread(0);
    for (int i = 0; i < b->infectious_count; i++) total += rows[AT(b->infectious[i])];
    return total;
}
