/* Lanes that go through one plan at paces of their own. route.h says which may. */

INLINE bool has_paces(const block *b) { return b->cohort->party_count > 1; }

/* One entry of every lane's clock. */
static void read_clocks(const block *b, size_t entry, vec *row)
{
    for (int lane = 0; lane < LANES; lane++) lanes_of(row)[lane] = b->parties[lane]->clock[entry];
}

static void begin_pacing(block *b)
{
    for (int slot = 0; slot < STRETCHES_REMEMBERED; slot++)
        b->remembered_stretches[slot] = SIZE_MAX;
    read_clocks(b, 0, b->window_length);
    for (int32_t t = 0; t < b->program->taps; t++)
        read_clocks(b, sf_clock_delay(t), b->delays + t * GROUP);
}

/* Set each lane's pace on a stretch that begins `offset` into its segment in window w. */
static void pace_stretch(block *b, int32_t w, size_t index, double offset)
{
    const sf_stretch *stretch = &b->main.plan->stretches[index];
    /* The clocks are slow to gather, and steady windows ask for the same stretches again. */
    const size_t slot = index % STRETCHES_REMEMBERED, entry = sf_clock_start(b->main.plan, index);
    vec *starts = b->stretch_clocks + 2 * slot * GROUP, *lengths = starts + GROUP;
    if (b->remembered_stretches[slot] != index) {
        read_clocks(b, entry, starts), read_clocks(b, entry + 1, lengths);
        b->remembered_stretches[slot] = index;
    }
    FOR_GROUP {
        vec start = starts[g] + (double)(w - stretch->window) * b->window_length[g];
        b->pace[g] = lengths[g] * (1 / stretch->length);
        b->origin[g] = start - offset * b->pace[g];
    }
}

/* A switch is read in the middle of the first stretch, which is inside every lane's segment. */
INLINE double inside_segment(const block *b, const sf_segment *segment)
{
    return (has_paces(b) ? b->main.plan->stretches[segment->first_stretch].length
                         : segment->length) /
           2;
}

/* When a lane ends the batch. */
INLINE double end_of_batch(const block *b, const batch *in, int lane)
{
    const sf_step *last = &in->steps[in->count - 1];
    return lanes_of(b->origin)[lane] + lanes_of(b->pace)[lane] * (last->offset + last->h);
}

/* The lane's output `output`, from `time` on the trail and then `periods` later. */
static void write_own_output(const block *b, const batch *in, int lane, int64_t output, double time,
                             int32_t periods)
{
    const double offset = (time - lanes_of(b->origin)[lane]) / lanes_of(b->pace)[lane];
    const int32_t j = sf_step_holding(in->steps, in->count, offset);
    const double h = in->steps[j].h, share = (offset - in->steps[j].offset) / h;
    double weights[4], *out = b->job->outputs + b->members[lane] * b->shown * b->job->output_count;
    sf_hermite(fmin(fmax(share, 0), 1), h, weights);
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
    const bool opens = !in->segment && !in->first;
    const bool closes = in->segment + 1 == plan->windows[in->window].segments &&
                        in->first + in->count == in->within->steps;
    const int32_t skipped = plan->whole_windows - 1 - in->window;
    for (int lane = 0; lane < b->used && b->job->output_count; lane++) {
        double *start = lanes_of(b->period_start) + lane, *covered = lanes_of(b->covered) + lane;
        if (opens) *start = lanes_of(b->origin)[lane], *covered = -INFINITY;
        const double period = lanes_of(b->window_length)[lane];
        const double end = closes ? INFINITY : end_of_batch(b, in, lane);
        int64_t o = b->own_outputs[lane];
        for (; is_due(b, o, *start + (skipped + 1) * period); o++) {
            const double time = b->job->output_times[o], early = time - plan->resolution;
            const double periods = fmin(fmax(ceil((early - *start) / period) - 1, 0), skipped);
            if (*covered < early - periods * period && early - periods * period <= end)
                write_own_output(b, in, lane, o, time - periods * period, (int32_t)periods);
        }
        *covered = end;
        if (closes) b->own_outputs[lane] = o;
    }
}

/* The ring's nodes now stand for those some periods later. */
static void skip_ring_times(const block *b, track *tr, int32_t periods)
{
    for (size_t node = 0; node <= tr->ring_mask; node++)
        FOR_GROUP
            ring_time(tr, node)[g] += (double)periods * b->window_length[g];
}
