/* Follow the infection from window to window, for the outcome. */

/* What turns an amount into a share of the population. */
INLINE vec per_head(const block *b, int g)
{
    if (!b->program->scale_free) return b->per_head[g];
    vec total = spread(0);
    for (int i = 0; i < b->program->compartments; i++) total += b->main.y[AT(i)];
    return 1 / total;
}

INLINE int32_t windows_per_span(const sf_plan *plan)
{
    return plan->whole_windows < 2 * SF_SPANS ? 1 : plan->whole_windows / (2 * SF_SPANS);
}

static void begin_trend(block *b)
{
    FOR_GROUP {
        b->infection[g] = b->most_infection[g] = infectious_total(b, b->main.y, g) * per_head(b, g);
        b->least_infection[g] =
            pick(less(spread(0), b->infection[g]), b->infection[g], spread(INFINITY));
        b->falling[g] = b->upturns[g] = spread(0);
        b->rise[g] = spread(1);
    }
    fill(b->heights, SF_SPANS * GROUP, 0);
    fill(b->last_heights, SF_MARKS * GROUP, 0);
    fill(b->last_marks, SF_MARKS * b->cells, 0);
}

/* Push `newest` onto the three rows that are `stride` apart, in the lanes of `where`. */
INLINE void roll(vec *rows, int stride, vec newest, mask where)
{
    rows[0] = pick(where, rows[stride], rows[0]);
    rows[stride] = pick(where, rows[2 * stride], rows[stride]);
    rows[2 * stride] = pick(where, newest, rows[2 * stride]);
}

static void follow_trend(block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    const int n = b->program->compartments;
    int32_t span = windows_per_span(plan), position = w - (plan->whole_windows - SF_SPANS * span);
    int32_t index = position < 0 ? 0 : position / span;
    bool is_mark = index && position + 1 == (index + 1) * span;
    FOR_GROUP {
        vec unit = per_head(b, g), total = magnitude(infectious_total(b, b->main.y, g));
        vec infection = total * unit, height = infectious_total(b, b->size, g) * unit;
        mask measurable = less(spread(SF_UNDERFLOW), total);
        b->most_infection[g] = larger(height, b->most_infection[g]);
        /* An infection that grows from very little multiplies its early errors. */
        if (any(less(b->rise[g] * b->least_infection[g], infection)))
            b->rise[g] = larger(infection / b->least_infection[g], b->rise[g]);
        b->least_infection[g] =
            pick(measurable, smaller(infection, b->least_infection[g]), b->least_infection[g]);

        vec state_unit = b->program->scale_free ? unit : spread(1);
        mask fading =
            measurable & (less(total, spread(1e-200)) | less(infection, 1e-5 * b->infection[g]));
        if (w < plan->whole_windows && any(fading)) {
            roll(b->last_heights + g, GROUP, infection, fading);
            for (int i = 0; i < n; i++)
                roll(b->last_marks + AT(i), b->cells, b->main.y[AT(i)] * state_unit, fading);
        }
        if (position >= 0 && w < plan->whole_windows) {
            mask rises = less(b->infection[g] * (1 + 1e-9), infection);
            b->upturns[g] += pick(rises, b->falling[g], spread(0));
            b->falling[g] = pick(less(infection * (1 + 1e-9), b->infection[g]), spread(1),
                                 pick(rises, spread(0), b->falling[g]));
            b->heights[AT(index)] = larger(height, b->heights[AT(index)]);
            for (int i = 0; i < n && is_mark; i++)
                b->marks[(index - 1) * b->cells + AT(i)] = b->main.y[AT(i)] * state_unit;
        }
        b->infection[g] = infection;
    }
}

static sf_marks marks_of(vec *heights, vec *states, int lane)
{
    const double *size = lanes_of(heights) + lane;
    return (sf_marks){{size[0], size[LANES], size[2 * LANES]}, lanes_of(states) + lane, LANES};
}

static sf_outcome judge_lane(block *b, int lane)
{
    const sf_program *program = b->program;
    const sf_plan *plan = b->main.plan;
    if (isfinite(lanes_of(b->failure_time)[lane])) return SF_FAILED;
    double total = 0;
    bool vanishes = b->settled;
    for (int j = 0; j < b->infectious_count; j++) {
        int i = b->infectious[j];
        double value = lanes_of(b->main.y)[i * LANES + lane];
        total += value;
        vanishes =
            vanishes && (lanes_of(b->ratios)[i * LANES + lane] < 1 || fabs(value) <= SF_UNDERFLOW);
    }
    double half = (plan->windows[0].start + plan->end) / 2,
           infection = lanes_of(b->infection)[lane];
    if (!b->infectious_count) return SF_UNDECIDED;
    if (lanes_of(b->most_infection)[lane] == 0)
        return half - plan->windows[0].start >= plan->longest_delay && plan->last_event < half
                   ? SF_EXTINCT
                   : SF_UNDECIDED;
    /* What follows a late or pending one-off event has not been seen. */
    if (plan->last_event > (b->settled ? plan->end : half)) return SF_UNDECIDED;

    if (fabs(total) <= SF_UNDERFLOW &&
        !(b->settled && lanes_of(b->settled_infection)[lane] > SF_UNDERFLOW)) {
        sf_marks last = marks_of(b->last_heights, b->last_marks, lane);
        return last.infection[0] > 0 && sf_keeps_falling(program, &last) ? SF_EXTINCT
                                                                         : SF_UNDECIDED;
    }
    if (b->settled) {
        if (vanishes) return SF_EXTINCT;
        return total > 0 && lanes_of(b->settled_infection)[lane] > SF_VISIBLE_INFECTION
                   ? SF_PERSISTENT
                   : SF_UNDECIDED;
    }
    /* Within one delay, the infection may only be replaying what is already on its way. */
    double span_length = windows_per_span(plan) * plan->facts.window + plan->resolution;
    if (plan->whole_windows < SF_SPANS || span_length < plan->longest_delay) return SF_UNDECIDED;
    sf_trend trend = {.final = copysign(infection, total),
                      .upturns = lanes_of(b->upturns)[lane],
                      .periodic = plan->periodic,
                      .outlasts_delays = plan->end - half >= 10 * plan->longest_delay,
                      .marks = marks_of(b->heights + GROUP, b->marks, lane)};
    for (int span = 0; span < SF_SPANS; span++)
        trend.heights[span] = lanes_of(b->heights)[span * LANES + lane];
    return sf_judge(program, &trend);
}
