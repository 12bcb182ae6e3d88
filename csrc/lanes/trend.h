/* Follow the infection through the run, for the outcome. Tables here have a row for each
 * compartment that is shown, and then one for the infection. */

/* A change by less than this share is rounding, and no turn. */
static const double STILL = 1e-9;

/* What turns an amount into a share of the population, in this state. */
INLINE vec per_head(const block *b, const vec *state, int g)
{
    if (!b->program->scale_free) return b->per_head[g];
    vec total = spread(0);
    for (int i = 0; i < b->shown; i++)
        if (!(b->program->roles[i] & SF_COUNTER)) total += state[AT(i)];
    return 1 / total;
}

/* What turns a compartment into the unit of the tables. */
INLINE vec table_unit(const block *b, vec share)
{
    return b->program->scale_free ? share : spread(1);
}

INLINE int table_cells(const block *b) { return (b->shown + 1) * GROUP; }

INLINE int32_t periods_per_span(const sf_plan *plan)
{
    return plan->whole_periods < 2 * SF_SPANS ? 1 : plan->whole_periods / (2 * SF_SPANS);
}

/* The span that holds a period, or -1. */
INLINE int32_t span_of(const sf_plan *plan, int32_t period)
{
    int32_t length = periods_per_span(plan),
            place = period - (plan->whole_periods - SF_SPANS * length);
    return place < 0 || period >= plan->whole_periods ? -1 : place / length;
}

/* One look a window could fall in step with a cycle of the model's own, so look at every node. */
INLINE bool follows_nodes(const block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    return !plan->follows_period && b->infectious_count && !b->job->node_times && !b->settled &&
           span_of(plan, plan->windows[w].period) >= 0;
}

static void begin_trend(block *b)
{
    trend *t = &b->trend;
    FOR_GROUP {
        t->infection[g] = t->most_infection[g] =
            infectious_total(b, b->main.y, g) * per_head(b, b->main.y, g);
        t->least_infection[g] =
            pick(less(spread(0), t->infection[g]), t->infection[g], spread(INFINITY));
        t->seen[g] = t->last_peak[g] = spread(NAN);
        t->slope[g] = t->upturns[g] = t->higher_peaks[g] = t->lower_peaks[g] = spread(0);
        t->rise[g] = spread(1);
    }
    fill(t->fading, SF_SPANS * table_cells(b), 0);
    t->open_span = -1;
}

/* Push `newest` onto `count` rows that are `stride` apart, in the lanes of `where`. */
INLINE void roll(vec *rows, int count, int stride, vec newest, mask where)
{
    for (int i = 0; i < count; i++, rows += stride)
        rows[0] = pick(where, i + 1 < count ? rows[stride] : newest, rows[0]);
}

INLINE vec one_where(mask m) { return pick(m, spread(1), spread(0)); }

INLINE void count_turns(trend *t, int g, vec infection)
{
    const vec seen = t->seen[g];
    mask rises = less(seen * (1 + STILL), infection), falls = less(infection * (1 + STILL), seen);
    vec slope = pick(rises, spread(1), pick(falls, spread(-1), t->slope[g]));
    mask turns = less(slope * t->slope[g], spread(0)), is_peak = turns & falls;
    t->slope[g] = slope, t->seen[g] = infection;
    if (!any(turns)) return;
    t->upturns[g] += one_where(turns & rises);
    t->higher_peaks[g] += one_where(is_peak & less(t->last_peak[g] * SF_CLEARLY, seen));
    t->lower_peaks[g] += one_where(is_peak & less(seen * SF_CLEARLY, t->last_peak[g]));
    t->last_peak[g] = pick(is_peak, seen, t->last_peak[g]);
}

/* By `count` rows that are `stride` apart, each times its row of `units` if there are any. */
INLINE void widen(vec *least, vec *most, const vec *rows, int count, int stride, const vec *units)
{
    for (int first = 0; first < GROUP; first += SIDE_BY_SIDE) {
        vec low[SIDE_BY_SIDE], high[SIDE_BY_SIDE];
        FOR_SIDE_BY_SIDE
            low[g] = least[first + g], high[g] = most[first + g];
        for (int j = 0; j < count; j++)
            FOR_SIDE_BY_SIDE {
                vec value = rows[j * stride + first + g];
                if (units) value *= units[AT(j) + first];
                low[g] = smaller(value, low[g]), high[g] = larger(value, high[g]);
            }
        FOR_SIDE_BY_SIDE
            least[first + g] = low[g], most[first + g] = high[g];
    }
}

/* Widen a span's ranges by looks at `count` nodes: at the carriers in `infected`, and at the others
 * in `states`. */
INLINE void look(block *b, int32_t span, const vec *states, const vec *infected, int count)
{
    trend *t = &b->trend;
    const int stride = 2 * b->cells;
    vec *least = t->least + span * table_cells(b), *most = t->most + span * table_cells(b);
    if (span != t->open_span) {
        fill(least, table_cells(b), INFINITY);
        fill(most, table_cells(b), -INFINITY);
        t->open_span = span;
    }
    vec shares[TRAIL_NODES * GROUP], infections[TRAIL_NODES * GROUP];
    for (int j = 0; j < count; j++) {
        infectious_totals(b, infected + j * stride, infections + j * GROUP);
        for (int g = 0; g < GROUP; g++) {
            infections[AT(j)] *= shares[AT(j)] = per_head(b, states + j * stride, g);
            count_turns(t, g, infections[AT(j)]);
        }
    }
    widen(least + b->shown * GROUP, most + b->shown * GROUP, infections, count, GROUP, NULL);
    for (int i = 0, c = 0; i < b->shown; i++, c += GROUP) {
        if (!(b->program->roles[i] & SF_DRIVER)) continue;
        const vec *values = b->program->roles[i] & SF_CARRIER ? infected : states;
        widen(least + c, most + c, values + c, count, stride,
              b->program->scale_free ? shares : NULL);
    }
}

static void follow_nodes(block *b, batch in)
{
    const int32_t span = span_of(b->main.plan, b->main.plan->windows[in.window].period);
    look(b, span, b->main.trail, b->main.trail, in.count + 1);
}

/* The present state, as one span of a table. */
static void tabulate_state(const block *b, vec *rows)
{
    FOR_GROUP {
        vec share = per_head(b, b->main.y, g);
        for (int i = 0; i < b->shown; i++) rows[AT(i)] = b->main.y[AT(i)] * table_unit(b, share);
        rows[AT(b->shown)] = infectious_total(b, b->main.y, g) * share;
    }
}

/* An infection that is about to underflow leaves nothing in the spans, so keep its last windows. */
static void keep_fading(block *b, int g, mask fading)
{
    tabulate_state(b, b->trend.final);
    b->trend.final[AT(b->shown)] = magnitude(b->trend.final[AT(b->shown)]);
    for (int i = 0; i <= b->shown; i++)
        roll(b->trend.fading + AT(i), SF_SPANS, table_cells(b), b->trend.final[AT(i)], fading);
}

/* Widen the sizes in window w to those in its period so far. Returns whether that is over. */
static bool ends_period(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    const sf_window *window = &plan->windows[w];
    if (plan->parts == 1) return true;
    for (int c = 0; c < b->cells && w && window[-1].period == window->period; c++)
        b->main.high[c] = larger(b->earlier_high[c], b->main.high[c]);
    copy(b->earlier_high, b->main.high, b->cells);
    return w + 1 == plan->window_count || window[1].period != window->period;
}

static void follow_trend(block *b, int32_t period)
{
    const sf_plan *plan = b->main.plan;
    trend *t = &b->trend;
    vec totals[GROUP], heights[GROUP];
    infectious_totals(b, b->main.y, totals);
    infectious_totals(b, b->main.high, heights);
    FOR_VECTORS_IN_USE(g, b) {
        vec share = per_head(b, b->main.y, g), total = magnitude(totals[g]);
        vec infection = total * share;
        mask measurable = less(spread(SF_UNDERFLOW), total);
        t->most_infection[g] = larger(heights[g] * share, t->most_infection[g]);
        /* An infection that grows from very little multiplies its early errors. */
        if (any(less(t->rise[g] * t->least_infection[g], infection)))
            t->rise[g] = larger(infection / t->least_infection[g], t->rise[g]);
        t->least_infection[g] =
            pick(measurable, smaller(infection, t->least_infection[g]), t->least_infection[g]);
        mask fading = measurable & (less(total, spread(SF_NEARLY_GONE)) |
                                    less(infection, SF_PLUNGE * t->infection[g]));
        if (period < plan->whole_periods && any(fading)) keep_fading(b, g, fading);
        t->infection[g] = infection;
    }
    int32_t span = span_of(plan, period);
    if (span < 0 || b->settled || !b->infectious_count) return;
    if (plan->follows_period) look(b, span, b->main.y, b->main.high, 1);
    if (span_of(plan, period + 1) != span) tabulate_state(b, t->last + span * table_cells(b));
}

static void finish_trend(block *b)
{
    trend *t = &b->trend;
    tabulate_state(b, t->final);
    FOR_GROUP {
        for (int i = 0; i < b->shown; i++)
            t->scale[AT(i)] = b->program->scale_free ? spread(1) : b->scale[AT(i)];
        t->scale[AT(b->shown)] = t->most_infection[g];
    }
}

/* What is the same for all lanes. */
static sf_trend blank_trend(const block *b)
{
    const sf_plan *plan = b->main.plan;
    sf_trend seen = {.program = b->program,
                     .tol = b->job->tol,
                     .has_spans = !b->settled && plan->whole_periods >= SF_SPANS,
                     .is_off_season = !plan->follows_period && plan->season > 0};
    seen.least = seen.most = seen.last = seen.fading = seen.scale = seen.final =
        (sf_table){NULL, (size_t)b->shown + 1, LANES};
    return seen;
}

INLINE void turn_to_lane(sf_trend *seen, trend *t, int lane)
{
    seen->least.data = lanes_of(t->least) + lane, seen->most.data = lanes_of(t->most) + lane;
    seen->last.data = lanes_of(t->last) + lane, seen->fading.data = lanes_of(t->fading) + lane;
    seen->scale.data = lanes_of(t->scale) + lane, seen->final.data = lanes_of(t->final) + lane;
    seen->swing = lanes_of(t->most_infection)[lane] / lanes_of(t->least_infection)[lane];
    seen->upturns = lanes_of(t->upturns)[lane];
    seen->higher_peaks = lanes_of(t->higher_peaks)[lane];
    seen->lower_peaks = lanes_of(t->lower_peaks)[lane];
}

static sf_verdict undecided(sf_doubt doubt) { return (sf_verdict){SF_UNDECIDED, doubt}; }

static sf_verdict judge_lane(block *b, int lane, sf_trend *seen)
{
    const sf_plan *plan = b->main.plan;
    const sf_verdict extinct = {SF_EXTINCT, SF_NO_DOUBT};
    if (isfinite(lanes_of(b->failure_time)[lane])) return (sf_verdict){SF_FAILED, SF_NO_DOUBT};
    if (b->job->forecast) return (sf_verdict){b->job->forecast->outcome, b->job->forecast->doubt};
    if (!b->infectious_count) return undecided(SF_NO_DOUBT);
    double start = plan->windows[0].start, half = (start + plan->end) / 2, carried = 0;
    bool vanishes = b->settled;
    for (int i = 0; i < b->shown; i++) {
        const int cell = i * LANES + lane;
        if (b->program->roles[i] & SF_CARRIER) carried += fabs(lanes_of(b->main.y)[cell]);
        if (b->program->roles[i] & SF_INFECTIOUS)
            vanishes &=
                lanes_of(b->ratios)[cell] < 1 || lanes_of(b->main.high)[cell] <= SF_UNDERFLOW;
    }
    /* What follows a late or pending one-off event has not been seen. */
    if (plan->last_event > (b->settled ? plan->end : half)) return undecided(SF_CHANGING);
    /* Within one delay, the infection may only be replaying what is already on its way; and within
     * one season it may only be out of season. */
    const double memory = b->parties[lane]->memory - plan->resolution;
    if (lanes_of(b->trend.most_infection)[lane] == 0 && carried == 0)
        return half - start >= memory ? extinct : undecided(SF_TOO_SHORT);

    turn_to_lane(seen, &b->trend, lane);
    double settled_infection = lanes_of(b->settled_infection)[lane];
    if (carried <= SF_UNDERFLOW && !(b->settled && settled_infection > SF_UNDERFLOW))
        return half - start >= memory ? sf_judge_underflow(seen) : undecided(SF_TOO_SHORT);
    if (b->settled) return vanishes ? extinct : sf_judge_steady(seen, settled_infection);
    const double span = periods_per_span(plan) * plan->parts * b->parties[lane]->window_length;
    if (plan->whole_periods < SF_SPANS || span < memory) return undecided(SF_TOO_SHORT);
    return sf_judge_trend(seen);
}
