/* How paced lanes, each with its own times and delays, find their past in the ring. Within rounding
 * of a jump, a restart takes the right limit, and any other time the left. */

INLINE double rounding_in(const sf_plan *plan) { return 2 * plan->resolution; }

INLINE vec node_time(const stage *s, size_t node, int g) { return ring_time(&s->tr, node)[g]; }

INLINE vec value_on(past_step on, vec time)
{
    vec h = on.end - on.start, share = (time - on.start) / h, rest = 1 - share,
        rise = on.y1 - on.y0;
    vec bend = fused(rest, fused_less(h, on.k0, rise), share * less_fused(h, on.k1, rise));
    return fused(share, fused(rest, bend, rise), on.y0);
}

/* ---- Where the lanes' own plans are alike ---- */

INLINE vec cubic_after(const stage *s, int l, size_t node, vec time, int g)
{
    const vec *from = recorded(s, l, node) + g, *to = recorded(s, l, node + 1) + g;
    return value_on((past_step){node_time(s, node, g), node_time(s, node + 1, g), from[0],
                                from[GROUP], to[0], to[GROUP]},
                    time);
}

/* Each lane finds its own step of the past, near the one that the plan names. */
INLINE vec read_nearby(const stage *s, int l, place_in_step place, vec now, bool restarts, int g)
{
    const sf_lookup *lookup = lookup_of(s, l, place);
    const size_t head = s->tr.head, planned = head - (size_t)lookup->back;
    /* Each lane sampled the history at its own times. */
    if ((size_t)lookup->back > head) return recorded(s, l, planned)[g];
    const size_t newest = head - restarts;
    const double rounding = rounding_in(s->tr.plan);
    const vec time = now - s->in.delays[AT(s->program->lag_tap[l])];
    const vec sought = time + (restarts ? rounding : -rounding);
    if (lookup->count == 1 &&
        all(less(magnitude(time - node_time(s, planned, g)), spread(rounding))))
        return recorded(s, l, planned)[g];
    size_t node = planned < newest ? planned : newest - 1;
    while (node && any(at_most(sought, node_time(s, node, g)))) node--;
    vec value = cubic_after(s, l, node, time, g);
    for (mask later; ++node < newest && any(later = less(node_time(s, node, g), sought));)
        value = pick(later, cubic_after(s, l, node, time, g), value);
    return value;
}

/* Most often a delay takes each lane's step onto one step of its past, and then its midpoint needs
 * no search. Returns false if that is not so. */
INLINE bool read_aligned(const stage *s, int l, int g, vec *middle, vec *end)
{
    const sf_lookup *lookup = lookup_of(s, l, END);
    if (lookup->count != 1 || (size_t)lookup->back >= s->tr.head) return false;
    const size_t node = s->tr.head - (size_t)lookup->back;
    const vec *from = recorded(s, l, node - 1) + g, *to = recorded(s, l, node) + g;
    const vec h = s->in.lengths[g],
              time = s->in.times[g] - s->in.delays[AT(s->program->lag_tap[l])];
    const vec misfit = larger(magnitude(time - node_time(s, node - 1, g)),
                              magnitude(time + h - node_time(s, node, g)));
    *middle = 0.5 * fused(0.25 * h, from[GROUP] - to[GROUP], from[0] + to[0]);
    *end = to[0];
    return all(less(misfit, spread(rounding_in(s->tr.plan))));
}

/* ---- In a padded plan ---- */

/* In the lanes that move, the step's end becomes its start. Each lane's own node is its end. */
INLINE past_step moved_to(const stage *s, int l, past_step on, mask moves, bits nodes, int g)
{
    const double *times[WIDTH], *values[WIDTH];
    UNROLLED
    for (int i = 0; i < WIDTH; i++) {
        times[i] = (const double *)(ring_time(&s->tr, (size_t)nodes[i]) + g) + i;
        values[i] = (const double *)(recorded(s, l, (size_t)nodes[i]) + g) + i;
    }
    return (past_step){pick(moves, on.end, on.start), gather(times, 0),  pick(moves, on.y1, on.y0),
                       pick(moves, on.k1, on.k0),     gather(values, 0), gather(values, LANES)};
}

/* Each lane walks on to the step that holds its own time, for the node that is `unmade`. A step of
 * no length is a restart. */
INLINE vec read_onward(const stage *s, int l, place_in_step place, vec start, vec end,
                       size_t unmade, int g)
{
    const sf_plan *plan = s->tr.plan;
    const int32_t tap = s->program->lag_tap[l];
    const vec time = (place == END ? end : 0.5 * (start + end)) - s->in.delays[AT(tap)];
    const vec rounding = spread(rounding_in(plan));
    const vec sought =
        smaller(time + pick(less(start, end), -rounding, rounding), node_time(s, unmade - 1, g));
    past_step on = s->tr.last_read[AT(l)];
    bits nodes = (bits)s->tr.bookmarks[AT(l)];
    for (mask moves; any(moves = less(on.end, sought));) {
        nodes += (bits)pick(moves, (vec)((bits){0} + 1), spread(0));
        on = moved_to(s, l, on, moves, nodes, g);
    }
    s->tr.last_read[AT(l)] = on, s->tr.bookmarks[AT(l)] = (vec)nodes;
    const vec value = value_on(on, time);
    const sf_history_reads *history = &plan->history_reads[tap];
    if (unmade >= history->nodes) return value;
    const size_t sample = plan->has_constant_past ? 0 : history->first_sample + 2 * unmade + place;
    /* By the bookmark, since a step within rounding of a restart must not turn back. */
    return pick(at_most(on.end, node_time(s, SIZE_MAX, g)), recorded(s, l, ~sample)[g], value);
}

/* Since the last window, settling may have changed the ring or moved the members. */
INLINE void read_again(const stage *s, int l, int g)
{
    const bits nodes = (bits)s->tr.bookmarks[AT(l)];
    const mask every = at_most(spread(0), spread(0));
    const past_step before = moved_to(s, l, (past_step){0}, every, nodes - 1, g);
    s->tr.last_read[AT(l)] = moved_to(s, l, before, every, nodes, g);
}

/* ---- In either ---- */

INLINE void read_paced_restart(const stage *s, int l, vec *out)
{
    FOR_VECTORS_AT_LENGTH(g, s) {
        const vec now = s->in.times[g];
        if (is_padded(s)) read_again(s, l, g);
        out[g] = is_padded(s) ? read_onward(s, l, END, now, now, s->tr.head, g)
                              : read_nearby(s, l, END, now, true, g);
    }
}

INLINE void read_paced_step(const stage *s, int l, vec *middle, vec *end)
{
    FOR_VECTORS_AT_LENGTH(g, s) {
        const vec start = s->in.times[g], after = s->in.times[AT(1)];
        if (is_padded(s)) {
            middle[g] = read_onward(s, l, MIDPOINT, start, after, s->tr.head + 1, g);
            end[g] = read_onward(s, l, END, start, after, s->tr.head + 1, g);
        } else if (!read_aligned(s, l, g, middle + g, end + g)) {
            middle[g] = read_nearby(s, l, MIDPOINT, 0.5 * (start + after), false, g);
            end[g] = read_nearby(s, l, END, after, false, g);
        }
    }
}
