/* What the RK4 loop is given. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* A step of the past, with its values and slopes. */
typedef struct {
    vec start, end, y0, k0, y1, k1;
} past_step;

/* A block's solution on one mesh. */
typedef struct track {
    const sf_plan *plan;
    vec *y, *k;
    vec *lag;        /* [lag], as k read them */
    vec *ring;       /* [node][channel][value, slope] */
    vec *ring_times; /* [node], if the lanes are paced */
    /* [lag], in a padded plan: the number of the node that ends the step last read, in a vector's
     * bits; and that step. While a lane reads the history it is node -1, whose time is the start.
     */
    vec *bookmarks;
    past_step *last_read;
    size_t ring_mask, head;
    vec *high, *roughness; /* since the window began; the first is the largest magnitude */
    vec *low;              /* of the whole run, or zero if that is lower */
    vec *trail;            /* [node][values, slopes] of the last batch, if asked for */
    vec *peak, *peak_time; /* one row each */
} track;

/* Some steps in a row, all in one segment. */
typedef struct batch {
    int32_t window, segment; /* the segment counts from the window's first */
    int32_t first, count;    /* the first counts from the segment's first */
    const sf_segment *within;
    const sf_step *steps; /* NULL in a padded plan */
    double start;         /* of the segment */
    bool keeps_trail;
    int vectors; /* that hold members */
    const vec *constants;
    bool shares_constants; /* all lanes have the same */
    /* The terms in t at the batch's start, then at each step's midpoint and end. A term takes a
     * row, or one vector if all lanes share it. */
    const vec *terms;
    bool shares_terms;
    /* Paced lanes each have their own steps, in rows. These are NULL for other lanes. */
    const vec *times, *lengths, *delays; /* [node], [step], [tap] */
    const vec *roughness_weights;        /* [step], if the plan is padded */
} batch;

INLINE vec length_of(const batch *in, int32_t step, int g)
{
    return in->lengths ? in->lengths[AT(step)] : spread(in->steps[step].h);
}

/* If not, what was worked out from the lengths of the vector before holds for this one too. */
INLINE bool has_own_lengths(const batch *in, int g) { return !g || in->lengths; }

INLINE size_t state_rows(const sf_program *program)
{
    return (size_t)(5 * program->compartments + program->lags + 2);
}

/* All of a track but its rings and trail, in that many rows. */
INLINE void lay_out_state(track *tr, vec *rows, const sf_program *program)
{
    const int n = program->compartments * GROUP;
    tr->y = rows, tr->k = tr->y + n, tr->lag = tr->k + n;
    tr->peak = tr->lag + program->lags * GROUP, tr->peak_time = tr->peak + GROUP;
    tr->high = tr->peak_time + GROUP, tr->low = tr->high + n, tr->roughness = tr->low + n;
}

INLINE vec term(const vec *terms, bool are_shared, int row, int g)
{
    return terms[are_shared ? row : AT(row)];
}

INLINE vec *ring_node(const track *tr, int channels, size_t node)
{
    return tr->ring + (node & tr->ring_mask) * (size_t)(2 * channels * GROUP);
}

INLINE vec *ring_time(const track *tr, size_t node)
{
    return tr->ring_times + (node & tr->ring_mask) * GROUP;
}
