/* A counter never repeats, but its gain in a period does, and then it can be extrapolated. */

/* A ratio nearer to 1 than this would lose the digits of its series. */
static const double NEAREST_RATIO = 1 - 1e-6;

INLINE bool is_counter(const block *b, int i) { return b->program->roles[i] & SF_COUNTER; }

static void begin_tally(const block *b, tally *counters, const track *tr)
{
    copy(counters->count, tr->y, b->cells);
    fill(counters->gain, b->cells, NAN);
}

/* After each window. */
static void update_tally(const block *b, tally *counters, const track *tr)
{
    for (int i = 0; i < b->shown; i++) {
        if (!is_counter(b, i)) continue;
        for (int g = 0; g < GROUP; g++) {
            counters->earlier_gain[AT(i)] = counters->gain[AT(i)];
            counters->gain[AT(i)] = tr->y[AT(i)] - counters->count[AT(i)];
            counters->count[AT(i)] = tr->y[AT(i)];
        }
    }
}

/* Whether the gain is steady, or has all but run out, to within `share` of the final count.
 * `ratio` becomes that of one gain to the last. */
INLINE mask gain_has_settled(const block *b, int cell, double share, double periods, vec *ratio)
{
    const tally *counters = &b->main_tally;
    vec gain = counters->gain[cell], earlier = counters->earlier_gain[cell];
    vec count = magnitude(counters->count[cell]), fall = larger(gain / earlier, spread(0));
    mask is_steady = at_most(magnitude(gain - earlier) * (periods * periods / 2),
                             share * (count + periods * magnitude(gain)));
    mask falls = less(fall, spread(NEAREST_RATIO));
    mask runs_out = falls & at_most(magnitude(gain), share * count * (1 - fall));
    *ratio = pick(runs_out, fall, spread(1));
    return is_steady | runs_out;
}

static void set_drift(const block *b, tally *counters, int cell)
{
    vec ratio = b->ratios[cell];
    counters->drift[cell] = (1 - ratio) * counters->count[cell] + ratio * counters->gain[cell];
}

/* The lanes of vector g in which they have. This also sets their ratios and drifts. */
static mask counters_have_settled(block *b, int g, double share, double periods)
{
    mask fine = unless(has_failed(b, g));
    for (int i = 0; i < b->shown; i++) {
        if (!is_counter(b, i)) continue;
        fine &= gain_has_settled(b, AT(i), share, periods, &b->ratios[AT(i)]);
        set_drift(b, &b->main_tally, AT(i));
        if (b->twin.plan) set_drift(b, &b->twin_tally, AT(i));
    }
    return fine | has_failed(b, g);
}
