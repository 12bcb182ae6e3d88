/* The delayed terms. They are read from the ring before each step. */

/* A distributed delay, or one shorter than the step, takes in the stage's own value. */
INLINE bool reads_stage(const stage *s, int l)
{
    return s->loop == SF_IMPLICIT || s->program->tap_distributed[s->program->lag_tap[l]];
}

INLINE bool is_matched(const stage *s, int l)
{
    return (s->loop == SF_MATCHED || s->loop == SF_PACED_MATCHED) && !reads_stage(s, l);
}

INLINE void read_cubic(const stage *s, int l, const sf_lookup *lookup, vec *out)
{
    const size_t node = s->tr.head - (size_t)lookup->back;
    const double *weights = s->weights + lookup->weights;
    const vec *from = recorded(s, l, node), *to = recorded(s, l, node + 1);
    if (lookup->count == 1) {
        FOR_VECTORS(g, s) out[g] = from[g];
        return;
    }
    const vec w[] = {spread(weights[0]), spread(weights[1]), spread(weights[2]),
                     spread(weights[3])};
    FOR_VECTORS(g, s) {
        vec value = fused(w[1], from[GROUP + g], w[0] * from[g]);
        out[g] = fused(w[3], to[GROUP + g], fused(w[2], to[g], value));
    }
}

INLINE void read_span(const stage *s, int l, const sf_lookup *lookup, vec *out)
{
    vec values[GROUP], slopes[GROUP];
    FOR_VECTORS(g, s) values[g] = slopes[g] = spread(0);
    for (size_t j = 0; j < (size_t)lookup->count; j++) {
        const double *w = s->weights + lookup->weights + 2 * j;
        const vec *node = recorded(s, l, s->tr.head - (size_t)lookup->back + j);
        FOR_VECTORS(g, s) {
            values[g] = fused(spread(w[0]), node[g], values[g]);
            slopes[g] = fused(spread(w[1]), node[GROUP + g], slopes[g]);
        }
    }
    FOR_VECTORS(g, s) out[g] = values[g] + slopes[g];
}

/* What the ring holds for each stage. The next node reads the same as the last stage. */
typedef enum { SECOND_STAGE, THIRD_STAGE, LAST_STAGE } reader;

INLINE vec *reading(const stage *s, int l, reader who)
{
    if (who == THIRD_STAGE && !is_matched(s, l)) who = SECOND_STAGE;
    return s->readings + ((int)who * s->program->lags + l) * s->width;
}

INLINE void read_planned(const stage *s, int l, place_in_step place, vec *out)
{
    if (reads_stage(s, l)) read_span(s, l, lookup_of(s, l, place), out);
    else read_cubic(s, l, lookup_of(s, l, place), out);
}

/* All that the ring holds of lag l, for the node that opens a segment. */
INLINE void read_restart(const stage *s, int l)
{
    if (s->is_paced) read_paced_restart(s, l, reading(s, l, LAST_STAGE));
    else read_planned(s, l, END, reading(s, l, LAST_STAGE));
}

INLINE void read_step(const stage *s, int l, vec *middle, vec *end)
{
    if (s->is_paced) read_paced_step(s, l, middle, end);
    else read_planned(s, l, MIDPOINT, middle), read_planned(s, l, END, end);
}

/* The second stage falls short of the midpoint by h^2 y'' / 8, and the third overshoots by as much.
 * Matched lags do the same, so where a delayed inflow nearly balances a quick outflow, their errors
 * cancel. The mean and the order are unchanged. */
INLINE void read_lags(const stage *s)
{
    FOR_ROWS(l, s->program->lags) {
        vec middle[GROUP], end[GROUP];
        read_step(s, l, middle, end);
        if (is_matched(s, l))
            FOR_VECTORS(g, s) {
                vec start = s->lag[own(s, l, g)];
                /* A step of no length may span a jump, and would overshoot it. */
                if (is_padded(s)) start = pick(less(spread(0), s->in.lengths[g]), start, end[g]);
                vec chord = reading(s, l, THIRD_STAGE)[g] = 0.5 * (start + end[g]);
                middle[g] = fused_less(spread(2), middle[g], chord);
            }
        FOR_VECTORS(g, s)
            reading(s, l, SECOND_STAGE)[g] = middle[g], reading(s, l, LAST_STAGE)[g] = end[g];
    }
}

/* Give a stage its lags, now that x holds it. With `again`, the stage before had the same place. */
INLINE void take_lags(const stage *s, const equations *f, reader who, bool again)
{
    const place_in_step place = who == LAST_STAGE ? END : MIDPOINT;
    bool is_read = false;
    FOR_ROWS(l, s->program->lags) is_read |= reads_stage(s, l);
    if (is_read) run(s, f->channels);
    FOR_ROWS(l, s->program->lags) {
        const vec *known = reading(s, l, who);
        if (reads_stage(s, l))
            FOR_VECTORS(g, s)
                s->lag[own(s, l, g)] =
                    fused(spread(lookup_of(s, l, place)->self),
                          s->channel[own(s, s->program->lag_channel[l], g)], known[g]);
        else if (!again || (who == THIRD_STAGE && is_matched(s, l)))
            FOR_VECTORS(g, s) s->lag[own(s, l, g)] = known[g];
    }
}
