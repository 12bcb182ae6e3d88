/* What the RK4 loop is given. Unless a comment says otherwise, an array has a row for each
 * compartment, and a cell is one vector of it. */

/* A block's solution on one mesh. */
typedef struct track {
    const sf_plan *plan;
    vec *y, *k;
    vec *lag;        /* [lag], as k read them */
    vec *ring;       /* [node][channel][value, slope] */
    vec *ring_times; /* [node], if the lanes are paced */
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
    const sf_step *steps;
    double start; /* of the segment */
    bool keeps_trail;
    int vectors; /* that hold members */
    const vec *constants;
    bool shares_constants; /* all lanes have the same */
    /* The terms in t at the batch's start, then at each step's midpoint and end. A term takes a
     * row, or one vector if all lanes share it. */
    const vec *terms;
    bool shares_terms;
    /* Paced lanes each have their own times: `offset` into the segment is at origin + pace *
     * offset. These are NULL for other lanes. */
    const vec *origin, *pace, *delays; /* one row, one row, [tap] */
} batch;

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
