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

INLINE const sf_lookup *lookup_of(const stage *s, int l, place_in_step place)
{
    return s->lookups + (int)place * s->program->taps + s->program->lag_tap[l];
}

/* The row of values that lag l finds at a node. The row of slopes follows it. */
INLINE const vec *recorded(const stage *s, int l, size_t node)
{
    return ring_node(&s->tr, s->program->channels, node) + 2 * s->program->lag_channel[l] * GROUP;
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

INLINE vec node_time(const stage *s, size_t node, int g) { return ring_time(&s->tr, node)[g]; }

INLINE vec cubic_after(const stage *s, int l, size_t node, vec time, int g)
{
    const vec *from = recorded(s, l, node) + g, *to = recorded(s, l, node + 1) + g;
    vec ahead = time - node_time(s, node, g), h = node_time(s, node + 1, g) - node_time(s, node, g);
    vec share = ahead / h, rest = 1 - share, rise = to[0] - from[0];
    vec bend =
        fused(rest, fused_less(h, from[GROUP], rise), share * less_fused(h, to[GROUP], rise));
    return fused(share, fused(rest, bend, rise), from[0]);
}

/* Each paced lane finds its own step of the past, near the one that the plan names. Within rounding
 * of a jump, a segment's start takes the right limit, and any other time the left. */
INLINE vec read_paced(const stage *s, int l, const sf_lookup *lookup, double offset, int g)
{
    const size_t head = s->tr.head, planned = head - (size_t)lookup->back;
    /* Each lane sampled the history at its own times. */
    if ((size_t)lookup->back > head) return recorded(s, l, planned)[g];
    const size_t newest = offset == 0 ? head - 1 : head;
    const double nudge = (offset == 0 ? 2 : -2) * s->tr.plan->resolution;
    const vec time = time_at(s, offset, g) - s->in.delays[AT(s->program->lag_tap[l])];
    const vec sought = time + nudge;
    if (lookup->count == 1 &&
        all(less(magnitude(time - node_time(s, planned, g)), spread(fabs(nudge)))))
        return recorded(s, l, planned)[g];
    size_t node = planned < newest ? planned : newest - 1;
    while (node && any(at_most(sought, node_time(s, node, g)))) node--;
    vec value = cubic_after(s, l, node, time, g);
    for (mask later; ++node < newest && any(later = less(node_time(s, node, g), sought));)
        value = pick(later, cubic_after(s, l, node, time, g), value);
    return value;
}

/* Most often a delay takes each paced lane's step onto one step of its past, and then its midpoint
 * needs no search. Returns false if that is not so. */
INLINE bool read_aligned(const stage *s, int l, const sf_step *step, int g, vec *middle, vec *end)
{
    const sf_lookup *lookup = lookup_of(s, l, END);
    if (lookup->count != 1 || (size_t)lookup->back >= s->tr.head) return false;
    const size_t node = s->tr.head - (size_t)lookup->back;
    const vec *from = recorded(s, l, node - 1) + g, *to = recorded(s, l, node) + g;
    const vec h = duration(s, step->h, g);
    const vec time = time_at(s, step->offset, g) - s->in.delays[AT(s->program->lag_tap[l])];
    const vec misfit = larger(magnitude(time - node_time(s, node - 1, g)),
                              magnitude(time + h - node_time(s, node, g)));
    *middle = 0.5 * fused(0.25 * h, from[GROUP] - to[GROUP], from[0] + to[0]);
    *end = to[0];
    return all(less(misfit, spread(2 * s->tr.plan->resolution)));
}

/* What the ring holds for each stage. The next node reads the same as the last stage. */
typedef enum { SECOND_STAGE, THIRD_STAGE, LAST_STAGE } reader;

INLINE vec *reading(const stage *s, int l, reader who)
{
    if (who == THIRD_STAGE && !is_matched(s, l)) who = SECOND_STAGE;
    return s->readings + ((int)who * s->program->lags + l) * s->width;
}

/* All that the ring holds of lag l, at `offset` into the segment. */
INLINE void read_lag(const stage *s, int l, place_in_step place, double offset, vec *out)
{
    const sf_lookup *lookup = lookup_of(s, l, place);
    if (reads_stage(s, l)) read_span(s, l, lookup, out);
    else if (!s->is_paced) read_cubic(s, l, lookup, out);
    else
        FOR_VECTORS_AT_LENGTH(g, s) out[g] = read_paced(s, l, lookup, offset, g);
}

INLINE void read_step(const stage *s, int l, const sf_step *step, vec *middle, vec *end)
{
    const double halfway = step->offset + step->half, after = step->offset + step->h;
    if (!s->is_paced) {
        read_lag(s, l, MIDPOINT, halfway, middle), read_lag(s, l, END, after, end);
        return;
    }
    FOR_VECTORS_AT_LENGTH(g, s)
        if (!read_aligned(s, l, step, g, middle + g, end + g)) {
            middle[g] = read_paced(s, l, lookup_of(s, l, MIDPOINT), halfway, g);
            end[g] = read_paced(s, l, lookup_of(s, l, END), after, g);
        }
}

/* The second stage falls short of the midpoint by h^2 y'' / 8, and the third overshoots by as much.
 * Matched lags do the same, so where a delayed inflow nearly balances a quick outflow, their errors
 * cancel. The mean and the order are unchanged. */
INLINE void read_lags(const stage *s, const sf_step *step)
{
    FOR_ROWS(l, s->program->lags) {
        vec middle[GROUP], end[GROUP];
        read_step(s, l, step, middle, end);
        if (is_matched(s, l))
            FOR_VECTORS(g, s) {
                vec chord = reading(s, l, THIRD_STAGE)[g] = 0.5 * (s->lag[own(s, l, g)] + end[g]);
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
