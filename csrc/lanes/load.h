/* Lay out a block's memory, and put members into its lanes. */

static size_t ring_nodes(const sf_plan *plan)
{
    size_t needed = (size_t)plan->deepest + 2, nodes = 4;
    while (nodes < needed || nodes < (size_t)plan->facts.past_count + 2) nodes *= 2;
    return nodes;
}

/* Returns the cells needed, and with memory of that size also sets the pointers. */
static size_t lay_out(block *b, vec *memory)
{
    const sf_program *program = b->program;
    size_t used = 0, n = (size_t)program->compartments, channels = (size_t)program->channels;
    size_t coefficients = 0;
    for (int32_t p = 0; p < b->job->past_count; p++)
        coefficients += (size_t)b->job->pasts[p].coefficient_count;
#define TAKE(pointer, rows) (pointer = memory ? memory + used : NULL, used += (size_t)(rows)*GROUP)
    TAKE(b->scratch, 3 * n + 3 * (size_t)program->lags);
    size_t first_register = used / GROUP;
    TAKE(b->state, n);
    TAKE(b->rates, n + (size_t)program->lags);
    TAKE(b->channels, 2 * channels);
    TAKE(b->terms, program->terms);
    TAKE(b->times, 2);
    TAKE(b->constants, first_register + (size_t)program->registers - used / GROUP);
    TAKE(b->own_terms, (2 * LONG_BATCH + 1) * program->terms);
    vec **per_compartment[] = {&b->size,    &b->scale,   &b->lowest,     &b->before,
                               &b->minimum, &b->maximum, &b->area,       &b->difference,
                               &b->defect,  &b->bend,    &b->noise_share};
    for (size_t i = 0; i < sizeof per_compartment / sizeof *per_compartment; i++)
        TAKE(*per_compartment[i], n);
    TAKE(b->changes, LAPS_REMEMBERED * n);
    TAKE(b->ratios, n + channels);
    vec **per_span[] = {&b->trend.least, &b->trend.most, &b->trend.last, &b->trend.fading};
    for (size_t i = 0; i < sizeof per_span / sizeof *per_span; i++)
        TAKE(*per_span[i], SF_SPANS * (n + 1));
    TAKE(b->trend.scale, n + 1);
    TAKE(b->trend.final, n + 1);
    for (int is_shadow = 0; is_shadow < 2; is_shadow++) {
        tally *counters = is_shadow ? &b->shadow_tally : &b->main_tally;
        TAKE(counters->count, n);
        TAKE(counters->gain, n);
        TAKE(counters->earlier_gain, n);
        TAKE(counters->drift, n);
    }
    TAKE(b->coefficients, coefficients);
    TAKE(b->snapshot, b->job->settle ? ((size_t)b->main.plan->steady_depth + 1) * channels : 0);
    for (int is_shadow = 0; is_shadow <= (b->shadow.plan != NULL); is_shadow++) {
        track *tr = is_shadow ? &b->shadow : &b->main;
        TAKE(tr->y, n);
        TAKE(tr->k, n);
        TAKE(tr->lag, program->lags);
        TAKE(tr->high, n);
        TAKE(tr->low, n);
        TAKE(tr->roughness, n);
        TAKE(tr->peak, 1);
        TAKE(tr->peak_time, 1);
        TAKE(tr->trail, TRAIL_NODES * 2 * n);
        TAKE(tr->ring, ring_nodes(tr->plan) * 2 * channels);
        tr->ring_mask = ring_nodes(tr->plan) - 1;
    }
#undef TAKE
    return used;
}

static void load_rows(const block *b, vec *rows, sf_rows from, int count)
{
    for (int r = 0; r < count; r++, rows += GROUP) {
        const double *row = from.data + r * from.row;
        if (!from.member) fill(rows, GROUP, *row);
        else
            for (int lane = 0; lane < LANES; lane++)
                lanes_of(rows)[lane] = row[b->members[lane] * from.member];
    }
}

/* The past is sampled at the very times that the steps will ask for, so it is never interpolated.
 */
static void load_past(const block *b, track *tr, int64_t first_sample)
{
    int channels = b->program->channels;
    for (int64_t j = 0; j < tr->plan->facts.past_count; j++) {
        const vec *coefficients = b->coefficients;
        for (int32_t p = 0; p < b->job->past_count; p++) {
            const sf_past *past = &b->job->pasts[p];
            const double *weights = past->weights + (first_sample + j) * past->width;
            const vec *rows =
                coefficients + (past->first ? past->first[first_sample + j] : 0) * GROUP;
            FOR_GROUP {
                vec value = spread(0);
                for (int32_t k = 0; k < past->width; k++)
                    value = fused(spread(weights[k]), rows[AT(k)], value);
                b->state[AT(past->compartment)] = value;
            }
            coefficients += past->coefficient_count * GROUP;
        }
        run_tape(b->program, b->state, SF_CHANNELS);
        vec *node = ring_node(tr, channels, ~(size_t)j);
        for (int i = 0; i < channels; i++)
            FOR_GROUP
                node[AT(2 * i)] = b->channels[AT(i)], node[AT(2 * i + 1)] = spread(0);
    }
}

static void open_window(const block *b, track *tr)
{
    for (int c = 0; c < b->cells; c++)
        tr->high[c] = tr->low[c] = tr->y[c], tr->roughness[c] = spread(0);
}

static void load_track(block *b, track *tr, int64_t first_sample)
{
    fill(tr->y, b->cells, 0);
    load_rows(b, tr->y, b->job->start, b->shown);
    fill(tr->k, b->cells, 0);
    load_past(b, tr, first_sample);
    tr->head = SIZE_MAX;
    FOR_GROUP {
        tr->peak[g] = infectious_total(b, tr->y, g);
        tr->peak_time[g] = spread(tr->plan->windows[0].start);
    }
    open_window(b, tr);
}

static void load_block(block *b, const sf_group *group, int64_t first)
{
    const sf_job *job = b->job;
    b->used = group->count - first < LANES ? (int)(group->count - first) : LANES;
    for (int lane = 0; lane < LANES; lane++)
        b->members[lane] = group->members[first + (lane < b->used ? lane : b->used - 1)];
    if (!first || job->constants.member)
        load_rows(b, b->constants, job->constants, b->program->constants);
    load_rows(b, b->per_head, job->population, 1);
    FOR_GROUP
        b->per_head[g] = 1 / b->per_head[g];
    vec *coefficients = b->coefficients;
    for (int32_t p = 0; p < job->past_count; p++) {
        load_rows(b, coefficients, job->pasts[p].coefficients, job->pasts[p].coefficient_count);
        coefficients += job->pasts[p].coefficient_count * GROUP;
    }
    load_track(b, &b->main, group->first_sample);
    if (group->shadow) load_track(b, &b->shadow, group->first_shadow_sample);
    b->steps = 0;
}
