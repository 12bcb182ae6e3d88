/* A block of members in flight. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* Steps of the shadow, or half as many as of the main track, between looks at the trail. */
enum { BATCH = 16, TRAIL_NODES = 2 * BATCH + 1, UNWATCHED_BATCH = 256, LAPS_REMEMBERED = 3 };

/* The solution on one mesh. */
typedef struct {
    const sf_plan *plan;
    vec *y, *k;
    vec *lag;  /* [lag], as k read them; kept only if lags are matched */
    vec *ring; /* [node][channel][value, slope] */
    size_t ring_mask, head;
    vec *high, *low, *roughness; /* since the window began; `low` is exact only below zero */
    vec *trail;                  /* [node][values, slopes] of the last batch, if asked for */
    vec peak[GROUP], peak_time[GROUP];
} track;

typedef struct block block;
/* Take `count` steps of a segment that starts at `start`, from its step `first`. */
typedef void stepper(block *b, track *tr, const sf_segment *segment, double start, int32_t first,
                     int32_t count, bool keep_trail);

struct block {
    const sf_job *job;
    const sf_program *program;
    stepper *advance;
    int cells, infectious_count;
    int32_t *infectious;
    int64_t members[LANES]; /* spare lanes repeat the last member */
    int used;
    track main, shadow;
    int64_t steps;

    /* The tape's registers, and the parts of them that the rest of the code uses. */
    vec *registers, *state, *rates, *lags, *channels, *constants;
    vec *scratch;      /* the interpreted stepper's locals */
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

INLINE vec *ring_node(const track *tr, int channels, size_t node)
{
    return tr->ring + (node & tr->ring_mask) * (size_t)(2 * channels * GROUP);
}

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
