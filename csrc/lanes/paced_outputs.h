/* The outputs of paced lanes, which each reach a time on a step of their own. */

INLINE bool closes_window(const block *b, const batch *in)
{
    return in->first + in->count == in->within->steps &&
           in->segment + 1 == b->main.plan->windows[in->window].segments;
}

/* The run's last batch takes all the outputs that are left, whatever the rounding of its end. */
INLINE double end_of_batch(const block *b, const batch *in, int lane)
{
    const bool is_last = in->window + 1 == b->main.plan->window_count && closes_window(b, in);
    return is_last ? INFINITY : time_in_lane(in, in->count, lane);
}

/* The lane's output `output`, from `time` on the trail and then `periods` later. */
static void write_own_output(const block *b, const batch *in, int lane, int64_t output, double time,
                             int32_t periods)
{
    int32_t j = 0;
    while (j + 1 < in->count && time_in_lane(in, j + 1, lane) < time) j++;
    const double start = time_in_lane(in, j, lane), h = time_in_lane(in, j + 1, lane) - start;
    double weights[4], *out = b->job->outputs + b->members[lane] * b->shown * b->job->output_count;
    sf_hermite(time - start < h ? fmax((time - start) / h, 0) : 1, h, weights);
    for (int i = 0, g = lane / WIDTH; i < b->shown; i++) {
        vec value = cubic_at(weights, trail_node(b, &b->main, j) + AT(i), b->cells);
        if (periods && b->extrapolates)
            value = periods_later(b, &b->main_tally, AT(i), value, periods);
        out[i * b->job->output_count + output] = value[lane % WIDTH];
    }
}

/* A time within rounding of a break belongs to the step that ends there. */
INLINE bool is_due(const block *b, int64_t output, double end)
{
    return output < b->job->output_count &&
           b->job->output_times[output] - b->main.plan->resolution <= end;
}

static bool own_output_is_due(const block *b, const batch *in)
{
    for (int lane = 0; lane < b->used && b->job->output_count; lane++)
        if (is_due(b, b->own_outputs[lane], end_of_batch(b, in, lane))) return true;
    return false;
}

static void observe_own_outputs(block *b, const batch *in)
{
    for (int lane = 0; lane < b->used && b->job->output_count; lane++) {
        const double end = end_of_batch(b, in, lane);
        for (int64_t *next = &b->own_outputs[lane]; is_due(b, *next, end); ++*next)
            write_own_output(b, in, lane, *next, b->job->output_times[*next], 0);
    }
}

/* As observe_repeats. Each batch takes the times that the earlier ones in the period left. */
static void observe_own_repeats(block *b, const batch *in)
{
    const sf_plan *plan = b->main.plan;
    const bool opens = !in->segment && !in->first, closes = closes_window(b, in);
    const bool ends_run = plan->whole_windows == plan->window_count;
    const int32_t skipped = plan->whole_windows - 1 - in->window;
    for (int lane = 0; lane < b->used && b->job->output_count; lane++) {
        double *start = lanes_of(b->period_start) + lane, *covered = lanes_of(b->covered) + lane;
        if (opens) *start = time_in_lane(in, 0, lane), *covered = -INFINITY;
        const double period = lanes_of(b->window_length)[lane];
        const double end = closes ? INFINITY : end_of_batch(b, in, lane);
        int64_t o = b->own_outputs[lane];
        for (; is_due(b, o, ends_run ? INFINITY : *start + (skipped + 1) * period); o++) {
            const double time = b->job->output_times[o], early = time - plan->resolution;
            const double periods = fmin(fmax(ceil((early - *start) / period) - 1, 0), skipped);
            if (*covered < early - periods * period && early - periods * period <= end)
                write_own_output(b, in, lane, o, time - periods * period, (int32_t)periods);
        }
        *covered = end;
        if (closes) b->own_outputs[lane] = o;
    }
}
