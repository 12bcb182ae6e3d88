/* Stop members at the horizon, and forecast the rest of their run: see engine/forecasting.py.
 *
 * A member's clues are its state at the ends of the last few zones, and samples of all that its
 * delays can still reach. They are taken apart into modes, whose weights then give its results. */

INLINE bool is_past_horizon(const block *b, int32_t w)
{
    return b->job->horizon && b->main.plan->windows[w].zone >= b->job->horizon;
}

/* `rows` holds the peak, and then its time. */
static void write_zone_peak(const block *b, int32_t zone, vec *rows)
{
    write_rows(b, b->job->zone_peaks + 2 * zone * b->job->members, rows, 2);
}

/* After window w. */
INLINE void note_for_forecast(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    const int32_t zone = plan->windows[w].zone, zones_ago = b->job->horizon - 1 - zone;
    if (0 <= zones_ago && zones_ago < SF_CLUE_STATES)
        copy(b->clues + zones_ago * b->cells, b->main.y, b->cells);
    if (b->job->zone_peaks && (w + 1 == plan->window_count || plan->windows[w + 1].zone != zone))
        write_zone_peak(b, zone, b->main.peak), fill(b->main.peak, 2 * GROUP, 0);
}

/* Before window w. */
static void keep_ring_as_clues(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    const int channels = b->program->channels;
    const size_t lap_start = w > b->lap ? plan->windows[w - b->lap].first_row : 0;
    size_t depth = (size_t)(w > plan->repeat_from ? plan->late_depth : plan->deepest);
    depth = (size_t)fmin(fmin((double)depth, (double)b->main.head),
                         (double)(plan->windows[w].first_row - lap_start));
    vec *clue = b->clues + SF_CLUE_STATES * b->cells;
    for (size_t sample = 1; sample <= SF_CLUE_SAMPLES; sample++) {
        const size_t node = b->main.head - sample * depth / SF_CLUE_SAMPLES;
        for (int i = 0; i < channels; i++, clue += GROUP)
            copy(clue, ring_node(&b->main, channels, node) + 2 * i * GROUP, GROUP);
    }
    /* A brief event could lie between the samples, so the last clues sum all the nodes. */
    fill(clue, channels * GROUP, 0);
    for (size_t age = 0; age <= depth; age++) {
        const vec *node = ring_node(&b->main, channels, b->main.head - age);
        for (int i = 0; i < channels; i++)
            FOR_GROUP
                clue[AT(i)] += node[AT(2 * i)];
    }
}

/* Add to `row` each mode's row times its factor. The small ones go first, to keep their digits. */
INLINE void add_products(vec *row, int modes, const vec *rows, const double *factors,
                         int64_t stride)
{
    vec sum[GROUP] = {0};
    ROLLED for (int m = modes - 1; m >= 0; m--)
    {
        const vec factor = spread(factors[m * stride]);
        FOR_GROUP
            sum[g] = fused(rows[AT(m)], factor, sum[g]);
    }
    FOR_GROUP {
        const vec value = row[g] + sum[g];
        row[g] = pick(less(magnitude(value), spread(SF_UNDERFLOW)), spread(0), value);
    }
}

/* For all lanes, one column of a table whose rows are `stride` long. */
INLINE void sum_modes(const vec *weights, int modes, const double *column, int64_t stride, vec *row)
{
    fill(row, GROUP, *column);
    add_products(row, modes, weights, column + stride, stride);
}

/* Find the modes' weights. A member is suspect unless it lies among those that made them. */
static void weigh_modes(block *b, vec *weights)
{
    const sf_forecast *forecast = b->job->forecast;
    const int32_t count = sf_clue_count(b->program);
    mask fits[GROUP];
    FOR_GROUP
        fits[g] = at_most(spread(forecast->least_peak), b->main.peak[g]);
    for (int m = 0; m < forecast->modes; m++) {
        const double *entry = forecast->clues + forecast->pivots[m];
        vec explained[GROUP];
        sum_modes(weights, m, entry, count, explained);
        FOR_GROUP {
            const vec rest = b->clues[AT(forecast->pivots[m])] - explained[g];
            weights[AT(m)] = rest * (1 / entry[(m + 1) * count]);
            fits[g] &= at_most(magnitude(weights[AT(m)]), spread(forecast->most_weight));
        }
    }
    for (int32_t c = 0; c < count; c++) {
        vec explained[GROUP];
        sum_modes(weights, forecast->modes, forecast->clues + c, count, explained);
        FOR_GROUP
            fits[g] &= at_most(spread(forecast->least[c]), magnitude(b->clues[AT(c)])) &
                       at_most(magnitude(b->clues[AT(c)] - explained[g]),
                               spread(forecast->most_misfit[c]));
    }
    for (int32_t i = 0; i < forecast->gauge_count; i++) {
        vec gauge[GROUP];
        sum_modes(weights, forecast->modes, forecast->gauges + i, forecast->gauge_count, gauge);
        FOR_GROUP
            fits[g] &= at_most(spread(forecast->ranges[2 * i]), gauge[g]) &
                       at_most(gauge[g], spread(forecast->ranges[2 * i + 1]));
    }
    FOR_GROUP
        b->suspect[g] = pick(fits[g], b->suspect[g], spread(1));
}

/* Up to a row. For a length that it knows to be short, GCC's own memcpy is several times slower. */
INLINE void copy_numbers(double *to, const double *from, int64_t count)
{
    FOR_GROUP
        if ((g + 1) * WIDTH <= count) memcpy(to + g * WIDTH, from + g * WIDTH, sizeof(vec));
    for (int64_t i = count - count % WIDTH; i < count; i++) to[i] = from[i];
}

/* A member's outputs lie side by side, so here a row runs over times, and not over members. */
static void forecast_outputs(block *b, vec *weights)
{
    const sf_forecast *forecast = b->job->forecast;
    const int modes = forecast->modes;
    const int64_t times = b->job->output_count, stride = b->shown * times;
    vec table[(SF_MOST_MODES + 1) * GROUP], row[GROUP];
    fill(table, (modes + 1) * GROUP, 0);
    for (int i = 0; i < b->shown; i++)
        for (int64_t first = b->next_output; first < times; first += LANES) {
            const int64_t column = i * times + first;
            const int64_t count = times - first < LANES ? times - first : LANES;
            for (int m = 0; m <= modes; m++)
                copy_numbers(lanes_of(table + m * GROUP), forecast->outputs + m * stride + column,
                             count);
            for (int lane = 0; lane < b->used; lane++) {
                copy(row, table, GROUP);
                add_products(row, modes, table + GROUP, lanes_of(weights) + lane, LANES);
                copy_numbers(b->job->outputs + b->members[lane] * stride + column, lanes_of(row),
                             count);
            }
        }
}

static void forecast_peak(block *b, const vec *weights)
{
    const sf_forecast *forecast = b->job->forecast;
    const int32_t zones = b->main.plan->zones;
    bool may_be_passed = false;
    FOR_GROUP
        may_be_passed |= any(less(b->main.peak[g], spread(forecast->later_peak)) &
                             less(b->suspect[g], spread(1)));
    for (int32_t zone = b->job->horizon; zone < zones && (may_be_passed || b->job->zone_peaks);
         zone++) {
        vec rows[2 * GROUP];
        for (int r = 0; r < 2; r++)
            sum_modes(weights, forecast->modes, forecast->peaks + 2 * zone + r, 2 * zones,
                      rows + r * GROUP);
        if (b->job->zone_peaks) write_zone_peak(b, zone, rows);
        FOR_GROUP {
            vec *peak = b->main.peak + g, *time = b->main.peak_time + g;
            const mask is_higher = less(*peak, spread(forecast->later_peak)) &
                                   less(*peak * forecast->least_rise, rows[g]);
            *peak = pick(is_higher, rows[g], *peak), *time = pick(is_higher, rows[AT(1)], *time);
        }
    }
}

/* Leaves all that the summary is made from. */
static void forecast_closing(block *b, const vec *weights)
{
    const sf_forecast *forecast = b->job->forecast;
    const int n = b->shown;
    vec *parts[] = {b->main.y, b->minimum, b->maximum, b->area};
    for (int part = 0; part < 4; part++)
        for (int i = 0; i < n; i++)
            sum_modes(weights, forecast->modes, forecast->states + part * n + i, 4 * n,
                      parts[part] + i * GROUP);
    fill(b->closing_time, GROUP, 1);
    for (int c = 0; c < n * GROUP; c++) {
        /* Where a compartment is flat, the forecast's errors could put these out of order. */
        b->minimum[c] = smaller(smaller(b->main.y[c], b->area[c]), b->minimum[c]);
        b->maximum[c] = larger(larger(b->main.y[c], b->area[c]), b->maximum[c]);
        b->scale[c] = larger(b->maximum[c], b->scale[c]);
    }
}

/* Before window w, the first past the horizon. */
static void stop_at_horizon(block *b, int32_t w)
{
    keep_ring_as_clues(b, w);
    if (b->job->clues) write_rows(b, b->job->clues, b->clues, sf_clue_count(b->program));
    if (!b->job->forecast) return;
    /* No clue tells of a history that is still to be read. And a one-off event could part the
     * members too abruptly for the testers to show. */
    const sf_plan *plan = b->main.plan;
    if (w <= b->lap || w > b->closing_from || plan->windows[w].start < plan->last_event)
        fill(b->suspect, GROUP, 1);
    vec weights[SF_MOST_MODES * GROUP];
    weigh_modes(b, weights);
    if (b->job->weights) write_rows(b, b->job->weights, weights, b->job->forecast->modes);
    forecast_outputs(b, weights);
    forecast_peak(b, weights);
    forecast_closing(b, weights);
    write_summary(b);
}
