/* Lanes that go through one plan at paces of their own. route.h says which may. */

INLINE bool has_paces(const block *b) { return b->cohort->party_count > 1; }

static void forget_stretches(block *b)
{
    for (int slot = 0; slot < STRETCHES_REMEMBERED; slot++)
        b->remembered_stretches[slot] = SIZE_MAX;
}

static void begin_pacing(block *b)
{
    forget_stretches(b);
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
    const sf_step *steps = in->steps;
    size_t index = in->within->first_stretch;
    for (int32_t first = -in->first, end; first < own.count; first = end, index++) {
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
        for (int32_t j = first > 0 ? first : 0; j < end && j < own.count; j++) {
            const vec h = spread(steps[j].h), after = steps[j].offset + h;
            FOR_GROUP {
                own.lengths[AT(j)] = h * paces[g];
                own.times[AT(j + 1)] = fused(after, paces[g], origins[g]);
            }
        }
    }
}

static void list_own_steps(const block *b, const sf_plan *plan, int32_t window, own_steps *own)
{
    const sf_step_range range = {window, own->first, own->count};
    fill(own->roughness_weights, range.count * GROUP, 0);
    fill(own->follows_break, range.count * GROUP, 0);
    memset(own->events, 0, (size_t)range.count * LANES * sizeof *own->events);
    own->steps_with_events = 0;
    for (int lane = 0; lane < vectors_in_use(b) * WIDTH; lane++) {
        const sf_own_steps steps = {lanes_of(own->times) + lane,
                                    lanes_of(own->roughness_weights) + lane,
                                    lanes_of(own->follows_break) + lane, own->events + lane, LANES};
        own->steps_with_events |= sf_list_own_steps(plan, b->parties[lane], range, steps);
    }
    vec *times = own->times, *lengths = own->lengths;
    for (int g = vectors_in_use(b); g < GROUP; g++)
        for (int32_t j = 0; j <= range.count; j++)
            times[AT(j)] = spread(lanes_of(times)[j * LANES + b->used - 1]);
    for (int32_t j = 0; j < range.count; j++)
        FOR_GROUP
            lengths[AT(j)] = times[AT(j + 1)] - times[AT(j)];
}

/* Give a track's batch its steps. Paced lanes list only as many as stay in the cache, and their
 * batch ends with those, or before the next event of any lane. */
static void provide_steps(block *b, const track *tr, batch *in)
{
    const sf_plan *plan = tr->plan;
    if (!sf_is_padded(plan)) in->steps = plan->steps + in->within->row + 1 + in->first;
    if (!has_paces(b)) return;
    own_steps *own = tr == &b->main ? &b->main_steps : &b->twin_steps;
    if (!in->first || in->first == own->first + own->count) {
        const int32_t left = in->within->steps - in->first,
                      most = tr == &b->main ? 2 * BATCH : BATCH;
        own->first = in->first, own->count = left < most ? left : most;
        if (sf_is_padded(plan)) list_own_steps(b, plan, in->window, own);
        else stretch_steps(b, plan, in, *own);
    }
    const int32_t done = in->first - own->first;
    const uint64_t ends = own->steps_with_events | UINT64_C(1) << own->count;
    in->count = 1 + __builtin_ctzll(ends >> (done + 1));
    in->times = own->times + done * GROUP, in->lengths = own->lengths + done * GROUP;
    in->roughness_weights = sf_is_padded(plan) ? own->roughness_weights + done * GROUP : NULL;
    in->delays = b->delays;
}

INLINE double time_in_lane(const batch *in, int32_t node, int lane)
{
    return ((const double *)in->times)[node * LANES + lane];
}

/* The pulses and switches that some lanes of a padded plan have before this batch. */
static void act_on_own_events(block *b, const batch *in)
{
    const int32_t done = in->first - b->main_steps.first;
    if (!(b->main_steps.steps_with_events >> done & 1)) return;
    const sf_stretch **events = b->main_steps.events + done * LANES;
    uint32_t trains = 0;
    for (int lane = 0; lane < LANES; lane++) {
        if (!events[lane]) continue;
        trains |= events[lane]->pulses;
        lanes_of(switch_times(b))[lane] = time_in_lane(in, 0, lane) + events[lane]->length / 2;
    }
    for (; trains; trains &= trains - 1) {
        const uint32_t train = trains & -trains;
        vec where[GROUP];
        for (int lane = 0; lane < LANES; lane++)
            lanes_of(where)[lane] = events[lane] && events[lane]->pulses & train;
        for (track *tr = &b->main; tr; tr = next_track(b, tr)) fire_pulses(b, tr, train, where);
    }
    if (has_switches(b)) run_tape(b->program, b->state, SF_SWITCHES);
}

/* 1 where the main track's step j follows no break, and 0 elsewhere. */
INLINE vec starts_smoothly(const block *b, const batch *in, int32_t j, int g)
{
    if (in->steps) return spread(in->steps[j].order == SF_SMOOTH);
    return 1 - b->main_steps.follows_break[AT(in->first - b->main_steps.first + j)];
}

/* The ring's nodes now stand for those some periods later. */
static void skip_ring_times(const block *b, track *tr, int32_t periods)
{
    for (size_t node = 0; node <= tr->ring_mask; node++)
        FOR_GROUP
            ring_time(tr, node)[g] += (double)periods * b->window_length[g];
}
