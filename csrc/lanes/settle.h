/* Find the members that have reached a periodic state, and fill in the rest of their run.
 *
 * A lap is the least number of periods that covers the longest delay. After each, every
 * compartment must be one of:
 *   - steady: its change over a period is shrinking, and would stay within the allowance even if
 *     it went on unshrunk to the end of the run, which rules out a slow drift;
 *   - converging: its changes are a geometric series plus a drift, and what is left of the series,
 *     with that drift to the end of the run, stays within the allowance;
 *   - vanishing: far below the allowance, and falling by a constant factor a period.
 * Then the same is asked of the whole history that the delays can reach. */

static const double SHARE_OF_TOL = 0.25;
/* A steady compartment was no further off than this in the laps before. */
static const double NEARLY = 100;
/* A member this far off may well settle in the next lap, and is worth waiting for. */
static const double SOON = 8;
static const double RATIO_DRIFT = 1e-4;
static const double JITTER = 2e-14;
/* What is left of a series counts against no more than this many times the present size, so that
 * a compartment far below its peak is still good to about tol of itself. */
static const double TAIL_SIZES = 3;
/* Two successive fits of the series must agree this well, as a share of 1 less the factor. */
static const double FIT_AGREEMENT = 0.1;

typedef enum { NONE_SETTLED, SOME_SETTLED, ALL_SETTLED } settling;

/* What may be asked after one lap. */
typedef struct {
    double periods; /* that are left */
    double share;   /* of a compartment's size, by which it may move in all of them */
} allowance;

static void begin_settling(block *b)
{
    b->settled = false;
    b->laps_seen = 0;
    if (!(b->roles & SF_COUNTER)) return;
    begin_tally(b, &b->main_tally, &b->main);
    if (b->twin.plan) begin_tally(b, &b->twin_tally, &b->twin);
}

INLINE bool may_settle(const block *b, int32_t w)
{
    return b->main.plan->periodic && w >= b->main.plan->repeat_from && w + 2 < b->closing_from;
}

INLINE bool ends_lap(const block *b, int32_t w)
{
    return may_settle(b, w) && (b->lap == 1 || w % b->lap == 0);
}

INLINE allowance allowance_after(const block *b, int32_t w, double margin)
{
    return (allowance){b->main.plan->whole_windows - w, margin * SHARE_OF_TOL * b->job->tol};
}

/* The state a period before the end of the lap `ago` laps back. That at its end follows. */
INLINE vec *lap_end(const block *b, int ago)
{
    return b->lap_ends +
           ((uint64_t)(b->laps_seen - 1 - ago) % LAPS_REMEMBERED) * 2 * (size_t)b->cells;
}

INLINE vec change_in(const block *b, int ago, int cell)
{
    return lap_end(b, ago)[b->cells + cell] - lap_end(b, ago)[cell];
}

INLINE vec ratio_in(const block *b, int ago, int cell)
{
    return lap_end(b, ago)[b->cells + cell] / lap_end(b, ago)[cell];
}

/* A compartment that has become tiny is held to its present size, since it may be growing again. */
INLINE vec allowed_change(const block *b, int cell, double share)
{
    vec size = b->main.high[cell];
    return share * smaller(b->scale[cell], NEARLY * size) + JITTER * size + noise_in(b, cell);
}

INLINE mask is_negligible(const block *b, int cell, allowance limit)
{
    return less(b->main.high[cell], (b->program->scale_free ? 0 : limit.share) * b->scale[cell]);
}

INLINE mask is_fall(vec ratio) { return less(spread(0), ratio) & less(ratio, spread(1)); }

INLINE mask is_steady(const block *b, int cell, allowance limit)
{
    vec change = magnitude(change_in(b, 0, cell)), recent = spread(0);
    vec allowed = allowed_change(b, cell, limit.share / limit.periods);
    for (int ago = 1; ago < LAPS_REMEMBERED; ago++)
        recent = larger(magnitude(change_in(b, ago, cell)), recent);
    return at_most(change, allowed) & at_most(change, 0.99 * recent + allowed_change(b, cell, 0)) &
           (at_most(recent, NEARLY * allowed) | is_negligible(b, cell, limit));
}

/* Fit a geometric series plus a constant to three changes. Returns the constant's size. */
INLINE vec fit_series(const block *b, int ago, int cell, vec *factor)
{
    vec last = change_in(b, ago, cell), middle = change_in(b, ago + 1, cell);
    *factor = (last - middle) / (middle - change_in(b, ago + 2, cell));
    return magnitude(last + (last - middle) * *factor / (1 - *factor));
}

typedef struct {
    mask fits;
    vec periods; /* the number of changes like the last that it has still in it */
    vec drift;   /* in a period */
} series_of_changes;

/* One fit could take a drift for a slowing of the series, so two must agree, and both count. */
INLINE series_of_changes series_in(const block *b, int cell)
{
    vec factor, earlier_factor;
    vec drift = fit_series(b, 0, cell, &factor) + fit_series(b, 1, cell, &earlier_factor);
    vec rest = 1 - larger(factor, earlier_factor);
    mask fits = is_fall(factor) & less(magnitude(factor - earlier_factor), FIT_AGREEMENT * rest);
    return (series_of_changes){fits, (double)b->lap / rest, drift};
}

INLINE mask is_converging(const block *b, int cell, allowance limit, series_of_changes series)
{
    vec tail = magnitude(change_in(b, 0, cell)) * series.periods;
    return series.fits & at_most(tail, TAIL_SIZES * limit.share * b->main.high[cell]) &
           at_most(tail + series.drift * limit.periods, allowed_change(b, cell, limit.share));
}

/* A change can be small for a lap only because a series and a drift cancel. */
INLINE mask hides_drift(const block *b, int cell, allowance limit, series_of_changes series)
{
    vec allowed = allowed_change(b, cell, limit.share / limit.periods);
    return series.fits & less(2 * allowed, series.drift);
}

INLINE mask is_vanishing(const block *b, int cell, allowance limit, double margin)
{
    vec ratio = ratio_in(b, 0, cell), drift = magnitude(ratio - ratio_in(b, 1, cell));
    return is_negligible(b, cell, limit) & is_fall(ratio) &
           at_most(drift, margin * RATIO_DRIFT * ratio * (1 - ratio));
}

/* The lanes of vector g whose compartments are within `margin` of having settled. `periods` becomes
 * the number of changes like the last that they are trusted to have left. */
static mask compartments_have_settled(const block *b, int32_t w, int g, double margin, vec *periods)
{
    const allowance limit = allowance_after(b, w, margin);
    mask fine = unless(has_failed(b, g));
    vec longest_series = spread(0);
    for (int i = 0; i < b->shown && any(fine); i++) {
        if (is_counter(b, i)) continue;
        mask negligible = is_negligible(b, AT(i), limit);
        fine &= negligible |
                at_most(magnitude(change_in(b, 0, AT(i))), allowed_change(b, AT(i), limit.share));
        if (!any(fine)) break;
        series_of_changes series = series_in(b, AT(i));
        mask passes = is_steady(b, AT(i), limit) & unless(hides_drift(b, AT(i), limit, series));
        if (any(negligible)) passes |= is_vanishing(b, AT(i), limit, margin);
        mask converges = unless(passes | negligible) & is_converging(b, AT(i), limit, series);
        longest_series = pick(converges, larger(series.periods, longest_series), longest_series);
        fine &= passes | converges;
    }
    *periods = pick(less(spread(0), longest_series), smaller(longest_series, spread(limit.periods)),
                    spread(limit.periods));
    return fine | has_failed(b, g);
}

/* The lanes of vector g that may well settle in the lap after window w. */
static mask will_soon_settle(const block *b, int32_t w, int g)
{
    vec periods;
    return compartments_have_settled(b, w, g, SOON, &periods);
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
static mask history_has_settled(block *b, int g, allowance limit, vec periods)
{
    const int channels = b->program->channels;
    const size_t depth = (size_t)b->main.plan->steady_depth;
    mask some_vanish = has_failed(b, g), fine = unless(some_vanish);
    for (int i = 0; i < b->shown; i++) some_vanish |= is_negligible(b, AT(i), limit);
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
        mask steady = at_most(change, (4 * limit.share / periods + JITTER) * size + SF_UNDERFLOW);
        mask vanishes = some_vanish & less(ratio, spread(1 - 1e-6)) & is_fall(ratio) &
                        at_most(misfit, 10 * RATIO_DRIFT * (1 - ratio) * size);
        fine &= steady | vanishes;
        b->ratios[b->cells + AT(i)] = pick(steady, spread(1), ratio);
    }
    return fine | has_failed(b, g);
}

/* The lanes of vector g that have settled. They get all that the rest of their run is made from: a
 * ratio below 1 where a compartment vanishes, and of 1 elsewhere. */
static mask lanes_have_settled(block *b, int32_t w, int g)
{
    const allowance limit = allowance_after(b, w, 1);
    vec periods;
    mask fine = compartments_have_settled(b, w, g, 1, &periods);
    if (!any(fine)) return fine;
    for (int i = 0; i < b->program->compartments; i++) {
        vec ratio = i < b->shown ? ratio_in(b, 0, AT(i)) : spread(1);
        b->ratios[AT(i)] = pick(is_negligible(b, AT(i), limit) & is_fall(ratio), ratio, spread(1));
    }
    b->settled_infection[g] = infectious_total(b, b->main.high, g) * per_head(b, b->main.y, g);
    fine &= counters_have_settled(b, g, limit.share, limit.periods);
    return fine & history_has_settled(b, g, limit, periods);
}

/* Before window w. At a stop, any lane may settle by itself; elsewhere only all together. */
static void prepare_lap(block *b, int32_t w, bool is_stop)
{
    if (!ends_lap(b, w)) return;
    if (b->laps_seen >= LAPS_REMEMBERED && (is_stop || all(will_soon_settle(b, w, b->laggard))))
        take_snapshot(b);
    b->laps_seen++;
    copy(lap_end(b, 0), b->main.y, b->cells);
}

/* After window w. SOME_SETTLED says that they should not wait for the others. */
static settling check_lap(block *b, int32_t w, bool is_stop)
{
    if (b->roles & SF_COUNTER) {
        update_tally(b, &b->main_tally, &b->main);
        if (b->twin.plan) update_tally(b, &b->twin_tally, &b->twin);
    }
    if (!ends_lap(b, w)) return NONE_SETTLED;
    copy(lap_end(b, 0) + b->cells, b->main.y, b->cells);
    if (!b->has_snapshot) return NONE_SETTLED;
    b->has_snapshot = false;
    bool some = false, every = true;
    const int vectors = vectors_in_use(b);
    for (int looked = 0, first = b->laggard; looked < vectors; looked++) {
        const int g = (first + looked) % vectors;
        mask settled = lanes_have_settled(b, w, g);
        b->is_settled[g] = one_where(settled);
        some |= any(settled);
        if (all(settled)) continue;
        every = false, b->laggard = g;
        if (!is_stop) return NONE_SETTLED;
    }
    if (every) return ALL_SETTLED;
    for (int g = 0; g < vectors && some; g++)
        if (!all(will_soon_settle(b, w, g))) return SOME_SETTLED;
    return NONE_SETTLED;
}

static void mark_settled(block *b)
{
    b->settled = true, b->extrapolates = b->roles & SF_COUNTER;
    FOR_CELLS_IN_USE(c, b, b->shown) b->extrapolates |= any(less(b->ratios[c], spread(1)));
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
                 back <= (size_t)tr->plan->late_depth && any(less(factor, spread(1))); back++) {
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
    b->area[cell] += counters->drift[cell] * mean_series * b->closing_time[cell % GROUP];
}

/* Window `w` has stood for all the whole ones that were left: go to the end of the last. */
static void skip_periods(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    int32_t skipped = plan->whole_windows - 1 - w, closing = plan->whole_windows - b->closing_from;
    while (!has_paces(b) && b->next_output < b->job->output_count &&
           b->places[b->next_output].window < plan->whole_windows)
        b->next_output++;
    for (track *tr = &b->main; tr && has_paces(b); tr = next_track(b, tr))
        skip_ring_times(b, tr, skipped);
    if (!b->extrapolates) return;
    for (int c = 0; c < b->cells; c++) {
        if (!any(less(b->ratios[c], spread(1))) && !is_counter(b, c / GROUP)) continue;
        extend_closing(b, c, skipped + 1 - closing, skipped);
    }
    skip_track(b, &b->main, &b->main_tally, skipped);
    if (b->twin.plan) skip_track(b, &b->twin, &b->twin_tally, skipped);
    for (int c = 0; c < b->cells; c++) {
        if (!is_counter(b, c / GROUP)) continue;
        b->scale[c] = larger(magnitude(b->main.y[c]), b->scale[c]);
        if (b->twin.plan)
            b->difference[c] = larger(magnitude(b->main.y[c] - b->twin.y[c]), b->difference[c]);
    }
}
