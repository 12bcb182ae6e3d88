/* Take each block of a group through the plan, and write its summary. */

INLINE const sf_segment *segment_of(const sf_plan *plan, int32_t w, int32_t index)
{
    return &plan->segments[plan->windows[w].first_segment + index];
}

static sf_loop loop_for(const block *b, const batch *in)
{
    if (in->within->implicit) return SF_IMPLICIT;
    bool is_matched = false;
    for (int32_t t = 0; t < b->program->taps && b->job->match_lags; t++)
        is_matched |= !b->program->tap_distributed[t];
    if (in->pace) return is_matched ? SF_PACED_MATCHED : SF_PACED;
    return is_matched ? SF_MATCHED : SF_CLASSICAL;
}

/* About how many nanoseconds the tape takes for a step. */
INLINE int64_t step_work(const sf_program *program)
{
    int64_t rates = program->sections[SF_RATES + 1] - program->sections[SF_RATES];
    return (rates + 2 * program->compartments) * (WIDE ? 8 : 4);
}

static void run_batch(block *b, track *tr, term_table *shared, batch *in)
{
    sf_loop loop = loop_for(b, in);
    sf_stepper *compiled = __atomic_load_n(&(*b->job->steppers)[WIDE][loop], __ATOMIC_ACQUIRE);
    in->steps = tr->plan->steps + in->within->row + 1 + in->first;
    provide_terms(b, tr->plan, shared, in);
    if (compiled) compiled(tr, in);
    else interpret(b, loop, tr, in);
    b->steps += in->count;
    (*b->job->work)[WIDE][loop] += in->count * step_work(b->program);
}

static bool run_segment(block *b, int32_t w, int32_t index, bool repeats, sf_watch *watch)
{
    const sf_plan *plan = b->main.plan, *shadow = b->shadow.plan;
    const sf_segment *segment = segment_of(plan, w, index);
    double start = plan->windows[w].start + segment->offset;
    bool closing = repeats || w >= b->closing_from, watched = watches_defect(b, w);
    bool senses = b->program->sensors && (shadow || b->job->limits), follows = follows_nodes(b, w);
    bool observed = closing || watched || senses || follows || shadow || b->job->node_times;
    if (b->next_output < b->job->output_count) {
        const sf_place *next = &b->places[b->next_output];
        observed |= next->window == w && next->segment == index;
    }
    if (segment->pulses) fire_pulses(b, &b->main, segment->pulses);
    if (segment->pulses && shadow) fire_pulses(b, &b->shadow, segment->pulses);

    batch in = {.window = w,
                .segment = index,
                .count = observed ? 2 * BATCH : LONG_BATCH,
                .within = segment,
                .start = start,
                .keeps_trail = observed,
                .constants = b->constants};
    set_switches(b, &in);
    for (; in.first < segment->steps; in.first += in.count) {
        if (in.count > segment->steps - in.first) in.count = segment->steps - in.first;
        run_batch(b, &b->main, &b->main_terms, &in);
        watch->work += in.count * (step_work(b->program) + plan->deepest / 4);
        if (watch->work > SF_WORK_PER_POLL && sf_interrupted(watch)) return false;
        if (!observed) continue;
        if (shadow) {
            batch coarse = in;
            coarse.within = segment_of(shadow, w, index), coarse.shares_terms = false;
            coarse.first /= 2, coarse.count /= 2;
            run_batch(b, &b->shadow, &b->shadow_terms, &coarse);
            compare_with_shadow(b, in, start);
            if (senses) unbalance_shadow(b, coarse.steps, coarse.count);
        }
        if (senses) sense_kinks(b, in);
        if (follows) follow_nodes(b, in);
        if (watched) estimate_defect(b, in);
        if (repeats) observe_repeats(b, in);
        else observe_outputs(b, in);
        if (b->job->node_times) observe_nodes(b, in, segment, start);
        else if (closing) observe_closing(b, in);
    }
    return true;
}

static void write_rows(const block *b, double *table, vec *rows, int count)
{
    for (int r = 0; r < count; r++) {
        double *out = table + r * b->job->members;
        for (int lane = 0; lane < b->used; lane++)
            out[b->members[lane]] = lanes_of(rows)[r * LANES + lane];
    }
}

static mask is_unlike_pilot(const block *b, int g)
{
    const sf_job *job = b->job;
    mask unlike = less(spread(job->rise_limit), b->trend.rise[g]) | less(spread(0), b->kinked[g]);
    for (int i = 0; i < b->shown && job->limits; i++)
        unlike |= less(b->scale[AT(i)], spread(job->least_scales[i]));
    return unlike;
}

static void write_summary(block *b)
{
    const sf_job *job = b->job;
    const int n = b->shown;
    vec scalars[SF_SCALARS * GROUP];
    finish_accuracy(b, scalars);
    finish_trend(b);
    FOR_GROUP {
        mask no_peak = has_failed(b, g) | less(spread(b->infectious_count), spread(1));
        scalars[AT(SF_OUTCOME)] = spread(SF_UNDECIDED), scalars[AT(SF_DOUBT)] = spread(SF_NO_DOUBT);
        scalars[AT(SF_PEAK)] = pick(no_peak, spread(NAN), b->main.peak[g]);
        scalars[AT(SF_PEAK_TIME)] = pick(no_peak, spread(NAN), b->main.peak_time[g]);
        scalars[AT(SF_STEPS)] = spread((double)b->steps);
        scalars[AT(SF_SUSPECT)] = pick(is_unlike_pilot(b, g), spread(1), b->suspect[g]);
        scalars[AT(SF_RISE)] = b->trend.rise[g];
        scalars[AT(SF_FAILURE_TIME)] = b->failure_time[g];
    }
    for (int lane = 0; lane < b->used && !job->node_times; lane++) {
        sf_verdict verdict = judge_lane(b, lane);
        lanes_of(scalars)[SF_OUTCOME * LANES + lane] = verdict.outcome;
        lanes_of(scalars)[SF_DOUBT * LANES + lane] = verdict.doubt;
    }
    write_rows(b, job->summary, scalars, SF_SCALARS);
    if (job->scales) write_rows(b, job->scales, b->scale, n);

    vec *parts[] = {b->main.y, b->minimum, b->maximum, b->area};
    for (int part = 0; part < 4; part++) {
        double factor = parts[part] == b->area ? 1 / b->closing_time : 1;
        for (int i = 0; i < n; i++)
            FOR_GROUP
                b->scratch[AT(i)] =
                    pick(has_failed(b, g), spread(NAN), parts[part][AT(i)] * factor);
        write_rows(b, job->summary + (SF_SCALARS + part * n) * job->members, b->scratch, n);
    }
    for (int lane = 0; lane < b->used; lane++) {
        double failure_time = lanes_of(b->failure_time)[lane];
        for (int64_t o = job->output_count; o-- && job->output_times[o] >= failure_time;)
            for (int i = 0; i < n; i++)
                job->outputs[(b->members[lane] * n + i) * job->output_count + o] = NAN;
    }
}

static sf_status run_block(block *b, sf_watch *watch)
{
    const sf_plan *plan = b->main.plan;
    begin_observing(b);
    begin_accuracy(b);
    begin_trend(b);
    begin_settling(b);
    if (b->job->node_times) observe_first_node(b);
    bool repeats = false;
    for (int32_t w = 0; w < plan->window_count && !all_failed(b); w++) {
        for (int32_t index = 0; index < plan->windows[w].segments; index++)
            if (!run_segment(b, w, index, repeats, watch)) return SF_INTERRUPTED;
        /* A failure is dated to its window's start, unless a shadow's trail has shown the step. */
        measure_window(b, w, plan->windows[w].start);
        if (!b->job->node_times) follow_trend(b, w);
        if (repeats) {
            skip_periods(b, w);
            w = plan->whole_windows - 1;
        }
        repeats = b->job->settle && !b->settled && has_settled(b, w);
        b->settled |= repeats;
        open_window(b, &b->main);
        if (b->shadow.plan) open_window(b, &b->shadow);
    }
    write_summary(b);
    if (b->job->node_times) observe_last_node(b);
    return SF_OK;
}

static sf_status run_group(const sf_job *job, const sf_group *group, sf_watch *watch)
{
    block b = {.job = job,
               .program = job->program,
               .cells = job->program->compartments * GROUP,
               .shown = job->program->compartments - job->program->sensors,
               .main.plan = group->plan,
               .shadow.plan = group->shadow};
    vec *memory = aligned_alloc(sizeof(vec), lay_out(&b, NULL) * sizeof(vec));
    b.places = malloc(((size_t)job->output_count + 1) * sizeof *b.places);
    b.infectious = malloc((size_t)job->program->compartments * sizeof *b.infectious);
    b.main_terms = new_term_table(job, group, group->plan);
    b.shadow_terms = new_term_table(job, group, group->shadow);
    sf_status status = memory && b.places && b.infectious ? SF_OK : SF_NO_MEMORY;
    if (!status) {
        lay_out(&b, memory);
        memset(memory, 0, (size_t)(b.coefficients - memory) * sizeof(vec));
        for (int32_t i = 0; i < b.shown; i++) {
            b.roles |= job->program->roles[i];
            if (job->program->roles[i] & SF_INFECTIOUS) b.infectious[b.infectious_count++] = i;
        }
        sf_plan_locate(group->plan, job->output_times, job->output_count, b.places);
    }
    for (int64_t first = 0; first < group->count && !status; first += LANES) {
        load_block(&b, group, first);
        status = run_block(&b, watch);
    }
    free(memory);
    free(b.places);
    free(b.main_terms.cells);
    free(b.shadow_terms.cells);
    free(b.infectious);
    return status;
}
