/* Lanes that go through one plan at paces of their own. route.h says which may. */

INLINE bool has_paces(const block *b) { return b->cohort->party_count > 1; }

static void begin_pacing(block *b)
{
    for (int slot = 0; slot < STRETCHES_REMEMBERED; slot++)
        b->remembered_stretches[slot] = SIZE_MAX;
    for (int lane = 0; lane < LANES; lane++) {
        lanes_of(b->window_length)[lane] = b->parties[lane]->window_length;
        for (int32_t t = 0; t < b->program->taps; t++)
            lanes_of(b->delays)[t * LANES + lane] = b->parties[lane]->delays[t];
    }
}

/* A row of the lanes' starts for a stretch, then one of their paces on it. They are slow to gather,
 * and steady windows ask for the same stretches again. */
static const vec *times_of_stretch(block *b, size_t index)
{
    const size_t slot = index % STRETCHES_REMEMBERED;
    vec *rows = b->stretch_times + 2 * slot * GROUP;
    if (b->remembered_stretches[slot] == index) return rows;
    const double inverse = 1 / b->main.plan->stretches[index].length;
    for (int lane = 0; lane < LANES; lane++) {
        const sf_stretch *own = &b->parties[lane]->stretches[index];
        lanes_of(rows)[lane] = own->start, lanes_of(rows)[LANES + lane] = own->length * inverse;
    }
    b->remembered_stretches[slot] = index;
    return rows;
}

/* Where the lanes' own plans are alike, each stretches the plan's steps to fit its own breaks. */
static void stretch_steps(block *b, const sf_plan *plan, const batch *in, own_steps own)
{
    const sf_step *steps = plan->steps + in->within->row + 1 + in->first;
    size_t index = in->within->first_stretch;
    for (int32_t first = -in->first, end; first < in->count; first = end, index++) {
        const sf_stretch *stretch = &plan->stretches[index];
        if ((end = first + stretch->steps) <= 0) continue;
        const vec *starts = times_of_stretch(b, index);
        vec origins[GROUP], paces[GROUP];
        FOR_GROUP {
            paces[g] = starts[GROUP + g];
            origins[g] = starts[g] + (double)(in->window - stretch->window) * b->window_length[g] -
                         steps[first].offset * paces[g];
            if (first <= 0) own.times[g] = fused(spread(steps[0].offset), paces[g], origins[g]);
        }
        for (int32_t j = first > 0 ? first : 0; j < end && j < in->count; j++) {
            const vec h = spread(steps[j].h), after = steps[j].offset + h;
            FOR_GROUP {
                own.lengths[AT(j)] = h * paces[g];
                own.times[AT(j + 1)] = fused(after, paces[g], origins[g]);
            }
        }
    }
}

static void list_own_steps(block *b, const sf_plan *plan, const batch *in, own_steps own)
{
    const sf_step_range range = {in->window, in->segment, in->first, in->count};
    fill(own.roughness_weights, in->count * GROUP, 0);
    fill(own.follows_break, in->count * GROUP, 0);
    for (int lane = 0; lane < vectors_in_use(b) * WIDTH; lane++)
        sf_list_own_steps(plan, b->parties[lane], range,
                          (sf_own_steps){lanes_of(own.times) + lane,
                                         lanes_of(own.roughness_weights) + lane,
                                         lanes_of(own.follows_break) + lane, LANES});
    for (int g = vectors_in_use(b); g < GROUP; g++)
        for (int32_t j = 0; j <= in->count; j++)
            own.times[AT(j)] = spread(lanes_of(own.times)[j * LANES + b->used - 1]);
    for (int32_t j = 0; j < in->count; j++)
        FOR_GROUP
            own.lengths[AT(j)] = own.times[AT(j + 1)] - own.times[AT(j)];
}

/* Give a track's batch its steps. */
static void provide_steps(block *b, const track *tr, batch *in)
{
    const sf_plan *plan = tr->plan;
    if (!sf_is_padded(plan)) in->steps = plan->steps + in->within->row + 1 + in->first;
    if (!has_paces(b)) return;
    const own_steps own = tr == &b->main ? b->main_steps : b->twin_steps;
    in->times = own.times, in->lengths = own.lengths, in->delays = b->delays;
    in->roughness_weights = sf_is_padded(plan) ? own.roughness_weights : NULL;
    (sf_is_padded(plan) ? list_own_steps : stretch_steps)(b, plan, in, own);
}

/* 1 where the main track's step j follows no break, and 0 elsewhere. */
INLINE vec starts_smoothly(const block *b, const batch *in, int32_t j, int g)
{
    return in->steps ? spread(in->steps[j].order == SF_SMOOTH)
                     : 1 - b->main_steps.follows_break[AT(j)];
}

INLINE double time_in_lane(const batch *in, int32_t node, int lane)
{
    return ((const double *)in->times)[node * LANES + lane];
}

INLINE double end_of_batch(const batch *in, int lane) { return time_in_lane(in, in->count, lane); }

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
        if (is_due(b, b->own_outputs[lane], end_of_batch(in, lane))) return true;
    return false;
}

static void observe_own_outputs(block *b, const batch *in)
{
    for (int lane = 0; lane < b->used && b->job->output_count; lane++) {
        const double end = end_of_batch(in, lane);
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
        if (opens) *start = time_in_lane(in, 0, lane), *covered = -INFINITY;
        const double period = lanes_of(b->window_length)[lane];
        const double end = closes ? INFINITY : end_of_batch(in, lane);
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
