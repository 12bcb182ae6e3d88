/* What the loop notes at each step: the peak, negative values, the roughness and the trail. */

INLINE void sum_infectious(const stage *s, const vec *rows, vec *totals)
{
    FOR_VECTORS(g, s)
        totals[g] = spread(-0.0); /* adding to it is exact, so the compiler drops that addition */
    FOR_ROWS(i, s->program->compartments)
        if (s->program->roles[i] & SF_INFECTIOUS)
            FOR_VECTORS(g, s) totals[g] += rows[own(s, i, g)];
}

INLINE void raise_peak(const stage *s, int g, vec value, vec time)
{
    vec *peak = s->tr.peak + g, *peak_time = s->tr.peak_time + g;
    *peak_time = pick(less(*peak, value), time, *peak_time);
    *peak = larger(value, *peak);
}

/* The infectious total and its slope, at a step's start and end; and a bound on it in between. */
typedef struct {
    vec y0[GROUP], k0[GROUP], y1[GROUP], k1[GROUP], bound[GROUP];
} infection_on_step;

INLINE void seek_peak(const stage *s, const sf_step *step, const infection_on_step *on, int g)
{
    vec h = duration(s, step, g), time = start_of(s, step, g);
    /* The last test is the caller's, so that a lane owes nothing to those beside it. */
    mask turns =
        less(spread(0), on->k0[g]) & less(on->k1[g], spread(0)) & less(s->tr.peak[g], on->bound[g]);
    if (any(turns)) {
        vec share, top = crest(on->y0[g], on->k0[g], on->y1[g], on->k1[g], h, &share);
        raise_peak(s, g, pick(turns, top, on->y0[g]), fused(h, share, time));
    }
    raise_peak(s, g, on->y1[g], time + h);
}

INLINE bits signs_of_state(const stage *s)
{
    bits signs = {0};
    FOR_CELLS(c, g, s) signs |= (bits)s->x[c];
    return signs;
}

INLINE void note_negatives(const stage *s)
{
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) {
            s->tr.low[AT(i)] = smaller(s->x[own(s, i, g)], s->tr.low[AT(i)]);
            s->tr.high[AT(i)] = larger(-s->x[own(s, i, g)], s->tr.high[AT(i)]);
        }
}

INLINE void monitor_start(const stage *s, infection_on_step *on)
{
    sum_infectious(s, s->x, on->y0);
    sum_infectious(s, s->k, on->k0);
}

/* One test of sign bits serves two rare events: a new peak, and a negative value. */
INLINE void monitor_extremes(const stage *s, const sf_step *step, infection_on_step *on)
{
    sum_infectious(s, s->x, on->y1);
    const bits state_signs = signs_of_state(s);
    bits signs = state_signs;
    FOR_VECTORS(g, s) {
        on->bound[g] = larger(on->y1[g], fused(duration(s, step, g), on->k0[g], on->y0[g]));
        signs |= (bits)(s->tr.peak[g] - on->bound[g]);
    }
    if (__builtin_expect(!any_sign(signs), 1)) return;
    if (any_sign(state_signs)) note_negatives(s);
    sum_infectious(s, s->k, on->k1);
    FOR_VECTORS_AT_LENGTH(g, s) seek_peak(s, step, on, g);
}

/* The value may have jumped. */
INLINE void monitor_restart(const stage *s)
{
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) s->tr.high[AT(i)] = larger(s->x[own(s, i, g)], s->tr.high[AT(i)]);
    if (any_sign(signs_of_state(s))) note_negatives(s);
    vec infection[GROUP];
    sum_infectious(s, s->x, infection);
    FOR_VECTORS(g, s) raise_peak(s, g, infection[g], start_of(s, &(sf_step){0}, g));
}

/* The last stage against the next step's first is a free estimate of the error. `weights` is a row,
 * or NULL for 1. */
INLINE void monitor_roughness(const stage *s, const vec *weights)
{
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) {
            vec gap = s->k[own(s, i, g)] - s->k4[own(s, i, g)];
            s->tr.roughness[AT(i)] =
                fused(gap, weights ? weights[g] * gap : gap, s->tr.roughness[AT(i)]);
            s->tr.high[AT(i)] = larger(s->x[own(s, i, g)], s->tr.high[AT(i)]);
        }
}

INLINE void extend_trail(const stage *s, int32_t node)
{
    const int n = s->program->compartments;
    vec *trail = s->tr.trail + node * 2 * n * GROUP;
    FOR_ROWS(i, n)
        FOR_VECTORS(g, s) trail[AT(i)] = s->x[own(s, i, g)], trail[AT(n + i)] = s->k[own(s, i, g)];
}
