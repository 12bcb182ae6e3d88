/* Take a cohort's members through their plan: by blocks, windows, segments and batches. */

INLINE const sf_segment *segment_of(const sf_plan *plan, int32_t w, int32_t index)
{
    return &plan->segments[plan->windows[w].first_segment + index];
}

static void step_track(block *b, track *tr, term_table *shared, batch *in)
{
    const sf_loop loop = in->within->implicit ? SF_IMPLICIT : b->loop;
    sf_stepper *compiled = __atomic_load_n(&(*b->job->steppers)[WIDE][loop], __ATOMIC_ACQUIRE);
    provide_terms(b, tr->plan, shared, in);
    if (compiled) compiled(tr, in);
    else interpret(b, loop, tr, in);
    b->steps += in->count;
    (*b->job->work)[WIDE][loop] += in->count * b->step_work;
}

/* Who looks at the trail in a window. */
typedef struct {
    bool repeats; /* the window stands for all the whole ones that are left */
    bool closes, watches, senses, follows, anyone;
} observers;

static observers observers_in(const block *b, int32_t w, bool repeats)
{
    const bool has_twin = b->twin.plan != NULL;
    observers who = {.repeats = repeats,
                     .closes = repeats || w >= b->closing_from,
                     .watches = watches_defect(b, w),
                     .senses = b->program->sensors && (has_twin || b->job->limits),
                     .follows = follows_nodes(b, w)};
    who.anyone =
        who.closes || who.watches || who.senses || who.follows || has_twin || b->job->node_times;
    return who;
}

static void step_twin(block *b, const batch *fine, bool senses)
{
    batch in = *fine;
    in.within = segment_of(b->twin.plan, in.window, in.segment);
    in.first /= 2, in.count /= 2;
    provide_steps(b, &b->twin, &in);
    step_track(b, &b->twin, &b->twin_terms, &in);
    compare_with_twin(b, *fine);
    if (senses || b->program->may_switch) unbalance_twin(b, fine, &in);
}

/* As many of the segment's steps as one batch can take. */
static void run_batch(block *b, batch *in, const observers *who)
{
    const int32_t left = in->within->steps - in->first;
    in->count = left < LONG_BATCH ? left : LONG_BATCH;
    provide_steps(b, &b->main, in);
    if (sf_is_padded(b->main.plan)) act_on_own_events(b, in);
    else if (!in->first) set_switches(b, in);
    in->keeps_trail =
        who->anyone || (has_paces(b) ? own_output_is_due(b, in) : output_needs_trail(b, in));
    if (in->keeps_trail && in->count > 2 * BATCH) in->count = 2 * BATCH;
    step_track(b, &b->main, &b->main_terms, in);
    if (b->twin.plan) step_twin(b, in, who->senses);
    if (who->senses) sense_kinks(b, *in);
    if (who->follows) follow_nodes(b, *in);
    if (who->watches) estimate_defect(b, *in);
    if (has_paces(b)) (who->repeats ? observe_own_repeats : observe_own_outputs)(b, in);
    else if (who->repeats) observe_repeats(b, *in);
    else observe_outputs(b, in);
    if (b->job->node_times) observe_nodes(b, *in, in->within, in->start);
    else if (who->closes) observe_closing(b, *in);
}

/* Returns false if it was interrupted. */
static bool run_segment(block *b, int32_t w, int32_t index, const observers *who, sf_poller *poller)
{
    const sf_plan *plan = b->main.plan;
    const sf_segment *segment = segment_of(plan, w, index);
    if (segment->pulses) fire_pulses(b, &b->main, segment->pulses, NULL);
    if (segment->pulses && b->twin.plan) fire_pulses(b, &b->twin, segment->pulses, NULL);
    batch in = {.window = w,
                .segment = index,
                .within = segment,
                .start = plan->windows[w].start + segment->offset,
                .vectors = vectors_in_use(b),
                .constants = b->constants,
                .shares_constants = !b->job->constants.member && !has_paces(b)};
    for (; in.first < segment->steps; in.first += in.count) {
        run_batch(b, &in, who);
        poller->work += in.count * (b->step_work + plan->deepest / 4);
        if (poller->work > SF_WORK_PER_POLL && sf_interrupted(poller)) return false;
    }
    return true;
}

static bool run_window(block *b, int32_t w, bool repeats, sf_poller *poller)
{
    const sf_plan *plan = b->main.plan;
    const observers who = observers_in(b, w, repeats);
    for (track *tr = &b->main; tr; tr = next_track(b, tr)) {
        if (w == tr->plan->repeat_from && w) shrink_ring(b, tr);
        open_window(b, tr);
    }
    for (int32_t index = 0; index < plan->windows[w].segments; index++)
        if (!run_segment(b, w, index, &who, poller)) return false;
    /* A failure is dated to its window's start, unless a twin's trail has shown the step. */
    measure_window(b, w, plan->windows[w].start);
    if (!b->job->node_times && ends_period(b, w)) follow_trend(b, plan->windows[w].period);
    return true;
}

/* The block's members have all settled in window w. */
static sf_status finish_settled(block *b, int32_t w, sf_poller *poller)
{
    const sf_plan *plan = b->main.plan;
    mark_settled(b);
    begin_closing(b); /* a stop's block has not been through run_block */
    if (!run_window(b, w + 1, true, poller)) return SF_INTERRUPTED;
    skip_periods(b, w + 1);
    if (plan->whole_windows < plan->window_count &&
        !run_window(b, plan->whole_windows, false, poller))
        return SF_INTERRUPTED;
    write_summary(b);
    b->used = 0;
    return SF_OK;
}

/* Afterwards the block is full of members that go on, or it is empty. */
static sf_status regroup(block *b, stop *here, sf_poller *poller)
{
    if (!here->settled) here->settled = new_block(b, true), here->waiting = new_block(b, true);
    if (!here->settled || !here->waiting) return SF_NO_MEMORY;
    for (int lane = 0; lane < b->used;) {
        lane = append_members(here->settled, b, true, lane);
        if (here->settled->used < LANES) continue;
        sf_status status = finish_settled(here->settled, here->window, poller);
        if (status) return status;
    }
    if (!fill_up(b, here->waiting)) append_members(here->waiting, b, false, 0), b->used = 0;
    return SF_OK;
}

/* From window w on. `next` is the first stop that is still to come. */
static sf_status run_block(block *b, int32_t w, stop *next, sf_poller *poller)
{
    b->has_snapshot = false, b->laggard = 0;
    begin_closing(b);
    for (; w < b->main.plan->window_count && !all_failed(b); w++) {
        if (is_past_horizon(b, w)) return stop_at_horizon(b, w), SF_OK;
        if (b->job->settle) prepare_lap(b, w, w == next->window);
        if (!run_window(b, w, false, poller)) return SF_INTERRUPTED;
        note_for_forecast(b, w);
        const settling found = b->job->settle ? check_lap(b, w, w == next->window) : NONE_SETTLED;
        if (found == ALL_SETTLED) return finish_settled(b, w, poller);
        if (w != next->window) continue;
        if (found == NONE_SETTLED) fill(b->is_settled, GROUP, 0);
        sf_status status = SF_OK;
        if (found == SOME_SETTLED || (b->used < LANES && next->waiting && next->waiting->used))
            status = regroup(b, next, poller);
        if (status || !b->used) return status;
        next++;
    }
    write_summary(b);
    if (b->job->node_times) observe_last_node(b);
    return SF_OK;
}

static sf_status run_members(block *b, stop *stops, sf_poller *poller)
{
    sf_status status = SF_OK;
    for (cursor next = {0}; next.party < b->cohort->party_count && !status;) {
        load_block(b, &next);
        begin_observing(b);
        begin_accuracy(b);
        begin_trend(b);
        begin_settling(b);
        if (b->job->node_times) observe_first_node(b);
        status = run_block(b, 0, stops, poller);
    }
    for (stop *here = stops; here->window >= 0 && !status; here++) {
        if (here->waiting && here->waiting->used) {
            fill_spare_lanes(here->waiting);
            status = run_block(here->waiting, here->window + 1, here + 1, poller);
        }
        if (here->settled && here->settled->used && !status) {
            fill_spare_lanes(here->settled);
            status = finish_settled(here->settled, here->window, poller);
        }
    }
    return status;
}

/* The closing periods are the last tenth of the whole ones, and at least one. */
static int32_t first_closing_window(const sf_plan *plan)
{
    const int32_t closing = plan->whole_periods < 10 ? 1 : plan->whole_periods / 10;
    int32_t w = plan->whole_windows;
    while (w && plan->windows[w - 1].period >= plan->whole_periods - closing) w--;
    return w;
}

/* What all the blocks of a cohort share, but for the arrays. */
static block block_for(const sf_job *job, const sf_cohort *cohort, int64_t members)
{
    const sf_program *program = job->program;
    const sf_plan *plan = cohort->plan;
    const int32_t rates = program->sections[SF_RATES + 1] - program->sections[SF_RATES];
    block b = {.job = job,
               .program = program,
               .cohort = cohort,
               .member_count = members,
               .cells = program->compartments * GROUP,
               .shown = program->compartments - program->sensors,
               .closing_from = first_closing_window(plan),
               .lap = (int32_t)fmin(fmax(sf_windows_reached(plan), 1), INT32_MAX),
               .inverse_tol = 1 / job->tol,
               .step_work = (rates + 2 * program->compartments) * (WIDE ? 16 : 4),
               .main.plan = plan,
               .twin.plan = cohort->twin};
    for (int32_t i = 0; i < b.shown; i++) b.roles |= program->roles[i];
    bool is_matched = false;
    for (int32_t t = 0; t < program->taps; t++)
        is_matched |= job->match_lags && !program->tap_distributed[t];
    if (has_paces(&b)) b.loop = is_matched ? SF_PACED_MATCHED : SF_PACED;
    else b.loop = is_matched ? SF_MATCHED : SF_CLASSICAL;
    return b;
}

static sf_status run_cohort(const sf_job *job, const sf_cohort *cohort, int64_t members,
                            sf_poller *poller)
{
    block shared = block_for(job, cohort, members);
    shared.places = malloc(((size_t)job->output_count + 1) * sizeof *shared.places);
    shared.infectious = malloc((size_t)shared.shown * sizeof *shared.infectious);
    shared.main_terms = new_term_table(&shared, cohort->plan);
    shared.twin_terms = new_term_table(&shared, cohort->twin);
    for (int32_t i = 0; i < shared.shown && shared.infectious; i++)
        if (job->program->roles[i] & SF_INFECTIOUS)
            shared.infectious[shared.infectious_count++] = i;
    if (shared.places && !has_paces(&shared))
        sf_plan_locate(cohort->plan, job->output_times, job->output_count, shared.places);
    stop stops[MOST_STOPS + 1];
    place_stops(&shared, stops);

    block *b = shared.places && shared.infectious ? new_block(&shared, false) : NULL;
    sf_status status = b ? run_members(b, stops, poller) : SF_NO_MEMORY;
    for (stop *here = stops; here->window >= 0; here++) free(here->settled), free(here->waiting);
    free(b);
    free(shared.places);
    free(shared.infectious);
    free(shared.main_terms.cells);
    free(shared.twin_terms.cells);
    return status;
}
