/* Stop stepping a block whose members have all reached a periodic state.
 *
 * A lap is the least number of periods that covers the longest delay. After each, every
 * compartment must be either
 *   - steady: its change over a period is shrinking, and would stay within the allowance even if
 *     it went on unshrunk to the end of the run, which rules out a slow drift; or
 *   - vanishing: far below the allowance, and falling by a constant factor a period.
 * Then the same is asked of the whole history that the delays can reach. */

static const double SHARE_OF_TOL = 0.25;
/* Laps count as calm from this far off, so that the contraction is known by the time it matters. */
static const double NEARLY = 100;
static const double RATIO_DRIFT = 1e-4;
static const double JITTER = 2e-14;

static void begin_settling(block *b)
{
    b->settled = b->has_snapshot = false;
    b->calm_laps = 0;
    fill(b->before, b->cells, INFINITY);
    fill(b->ratios, b->cells, 1);
    if (!(b->roles & SF_COUNTER)) return;
    begin_tally(b, &b->main_tally, &b->main);
    if (b->shadow.plan) begin_tally(b, &b->shadow_tally, &b->shadow);
}

/* A compartment that has become tiny is held to its present size, since it may be growing again. */
INLINE vec allowed_change(const block *b, int i, int g, double allowance)
{
    vec size = b->size[AT(i)];
    return allowance * smaller(b->scale[AT(i)], NEARLY * size) + JITTER * size + noise_in(b, AT(i));
}

INLINE mask is_negligible(const block *b, int i, int g, double margin)
{
    double share = b->program->scale_free ? 0 : margin * SHARE_OF_TOL * b->job->tol;
    return less(b->size[AT(i)], share * b->scale[AT(i)]);
}

static bool is_nearly_periodic(const block *b, double allowance)
{
    for (int i = 0; i < b->shown; i++) {
        if (is_counter(b, i)) continue;
        FOR_GROUP {
            vec change = magnitude(b->main.y[AT(i)] - b->before[AT(i)]);
            mask near = at_most(change, allowed_change(b, i, g, NEARLY * allowance));
            if (!all(near | is_negligible(b, i, g, NEARLY) | has_failed(b, g))) return false;
        }
    }
    return true;
}

INLINE mask is_fall(vec ratio) { return less(spread(0), ratio) & less(ratio, spread(1)); }

/* Marks the vanishing lanes by a ratio below 1, and the steady ones by a ratio of 1 or more. */
static bool compartments_have_settled(block *b, double allowance)
{
    bool settled = b->calm_laps >= LAPS_REMEMBERED;
    for (int i = 0; i < b->shown; i++) {
        if (is_counter(b, i)) continue;
        FOR_GROUP {
            vec y = b->main.y[AT(i)], before = b->before[AT(i)], change = magnitude(y - before);
            vec *changes = b->changes + AT(i), ratio = spread(1);
            mask fine = has_failed(b, g), negligible = is_negligible(b, i, g, NEARLY);
            if (any(negligible)) ratio = pick(negligible, y / before, ratio);
            if (settled) {
                vec recent = larger(changes[0], larger(changes[b->cells], changes[2 * b->cells]));
                fine |= at_most(change, allowed_change(b, i, g, allowance)) &
                        at_most(change, 0.99 * recent + allowed_change(b, i, g, 0));
                fine |=
                    is_negligible(b, i, g, 1) & is_fall(ratio) &
                    at_most(magnitude(ratio - b->ratios[AT(i)]), RATIO_DRIFT * ratio * (1 - ratio));
                settled = all(fine);
            }
            b->ratios[AT(i)] = ratio;
            roll(changes, LAPS_REMEMBERED, b->cells, change, at_most(spread(0), spread(0)));
        }
    }
    return settled;
}

static void take_snapshot(block *b)
{
    int channels = b->program->channels;
    vec *kept = b->snapshot;
    for (size_t back = 0; back <= (size_t)b->main.plan->steady_depth; back++) {
        const vec *node = ring_node(&b->main, channels, b->main.head - back);
        for (int i = 0; i < channels; i++)
            FOR_GROUP
                *kept++ = node[AT(2 * i)];
    }
    b->has_snapshot = true;
}

/* Compare the history with the snapshot from one period ago, and find the channels' ratios. */
static bool history_has_settled(block *b, double allowance)
{
    int channels = b->program->channels, n = b->program->compartments;
    size_t depth = (size_t)b->main.plan->steady_depth;
    FOR_GROUP {
        mask some_vanish = has_failed(b, g);
        for (int i = 0; i < b->shown; i++) some_vanish |= is_negligible(b, i, g, 1);
        for (int i = 0; i < channels; i++) {
            vec ratio = ring_node(&b->main, channels, b->main.head)[AT(2 * i)] / b->snapshot[AT(i)];
            vec size = spread(0), change = spread(0), misfit = spread(0);
            for (size_t back = 0; back <= depth; back++) {
                vec now = ring_node(&b->main, channels, b->main.head - back)[AT(2 * i)];
                vec then = b->snapshot[back * (size_t)(channels * GROUP) + (size_t)AT(i)];
                size = larger(magnitude(now), size);
                change = larger(magnitude(now - then), change);
                misfit = larger(magnitude(now - ratio * then), misfit);
            }
            mask steady = at_most(change, (4 * allowance + JITTER) * size + SF_UNDERFLOW);
            mask vanishes = some_vanish & less(ratio, spread(1 - 1e-6)) & is_fall(ratio) &
                            at_most(misfit, 10 * RATIO_DRIFT * (1 - ratio) * size);
            if (!all(steady | vanishes | has_failed(b, g))) return false;
            b->ratios[AT(n + i)] = pick(steady, spread(1), ratio);
        }
    }
    return true;
}

/* Called after each whole window `w`. */
static bool has_settled(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    if (b->roles & SF_COUNTER) {
        update_tally(b, &b->main_tally, &b->main);
        if (b->shadow.plan) update_tally(b, &b->shadow_tally, &b->shadow);
    }
    if (!plan->periodic || w < plan->repeat_from || w + 2 >= b->closing_from) return false;
    int32_t lap =
        (int32_t)fmin(fmax(ceil(plan->longest_delay / plan->facts.window - 1e-9), 1), INT32_MAX);
    int32_t phase = lap == 1 ? 0 : w % lap;
    double allowance = SHARE_OF_TOL * b->job->tol / (plan->whole_windows - w);
    bool promising = b->calm_laps >= LAPS_REMEMBERED;
    if (phase == 0) {
        bool near = is_nearly_periodic(b, allowance);
        promising = near && compartments_have_settled(b, allowance);
        b->calm_laps = near ? b->calm_laps + 1 : 0;
        if (promising && b->has_snapshot && history_has_settled(b, allowance) &&
            counters_have_settled(b, SHARE_OF_TOL * b->job->tol, plan->whole_windows - w)) {
            for (int i = 0; i < b->shown; i++)
                FOR_GROUP
                    if (!is_counter(b, i))
                        b->ratios[AT(i)] =
                            pick(is_negligible(b, i, g, 1) & is_fall(b->ratios[AT(i)]),
                                 b->ratios[AT(i)], spread(1));
            FOR_GROUP
                b->settled_infection[g] =
                    infectious_total(b, b->size, g) * per_head(b, b->main.y, g);
            return true;
        }
        promising = b->calm_laps >= LAPS_REMEMBERED;
    }
    b->has_snapshot = false;
    if (phase + 1 == lap) {
        copy(b->before, b->main.y, b->cells);
        if (promising) take_snapshot(b);
    }
    return false;
}

static void skip_track(const block *b, track *tr, const tally *counters, int32_t periods)
{
    int channels = b->program->channels;
    for (int c = 0; c < b->cells; c++) {
        tr->y[c] = periods_later(b, counters, c, tr->y[c], periods);
        tr->k[c] *= whole_power(b->ratios[c], periods);
    }
    for (int l = 0; l < b->program->lags; l++)
        FOR_GROUP
            tr->lag[AT(l)] *=
                whole_power(b->ratios[b->cells + AT(b->program->lag_channel[l])], periods);
    for (int i = 0; i < channels; i++) {
        FOR_GROUP {
            vec factor = whole_power(b->ratios[b->cells + AT(i)], periods);
            for (size_t back = 0;
                 back <= (size_t)tr->plan->steady_depth && any(less(factor, spread(1))); back++) {
                vec *node = ring_node(tr, channels, tr->head - back);
                node[AT(2 * i)] *= factor, node[AT(2 * i + 1)] *= factor;
            }
        }
    }
}

/* From the statistics of one period to those of the periods from `first` to `last` after it. */
static void extend_closing(block *b, int cell, int32_t first, int32_t last)
{
    const tally *counters = &b->main_tally;
    vec least = b->minimum[cell], most = b->maximum[cell], ratio = b->ratios[cell];
    b->minimum[cell] = smaller(periods_later(b, counters, cell, least, first),
                               periods_later(b, counters, cell, least, last));
    b->maximum[cell] = larger(periods_later(b, counters, cell, most, first),
                              periods_later(b, counters, cell, most, last));
    int32_t count = last - first + 1;
    vec mean_power = whole_power(ratio, first) * series(ratio, count) / (double)count;
    b->area[cell] *= mean_power;
    if (!is_counter(b, cell / GROUP)) return;
    vec mean_series = pick(less(ratio, spread(1)), (1 - mean_power) / (1 - ratio),
                           spread((first + (double)last) / 2));
    b->area[cell] += counters->drift[cell] * mean_series * b->closing_time;
}

/* Window `w` has stood for all the whole ones that were left: go to the end of the last. */
static void skip_periods(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    int32_t skipped = plan->whole_windows - 1 - w, closing = plan->whole_windows - b->closing_from;
    while (b->next_output < b->job->output_count &&
           b->places[b->next_output].window < plan->whole_windows)
        b->next_output++;
    bool some_change = false;
    for (int c = 0; c < b->cells; c++) {
        if (!any(less(b->ratios[c], spread(1))) && !is_counter(b, c / GROUP)) continue;
        some_change = true;
        extend_closing(b, c, skipped + 1 - closing, skipped);
    }
    if (!some_change) return;
    skip_track(b, &b->main, &b->main_tally, skipped);
    if (b->shadow.plan) skip_track(b, &b->shadow, &b->shadow_tally, skipped);
    for (int c = 0; c < b->cells; c++) {
        if (!is_counter(b, c / GROUP)) continue;
        b->scale[c] = larger(magnitude(b->main.y[c]), b->scale[c]);
        if (b->shadow.plan)
            b->difference[c] = larger(magnitude(b->main.y[c] - b->shadow.y[c]), b->difference[c]);
    }
}
