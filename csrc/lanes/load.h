/* Lay out a block's memory, and put members into its lanes. */

enum { CACHE_LINE = 64 };

/* The least power of two that holds a look-up this deep, and the step that makes it. */
static size_t ring_nodes(size_t depth)
{
    size_t nodes = 4;
    while (nodes < depth + 2) nodes *= 2;
    return nodes;
}

static size_t first_ring_nodes(const sf_plan *plan)
{
    return ring_nodes((size_t)fmax(plan->deepest, (double)plan->sample_count));
}

/* Hands out rows. With no memory it only counts them. */
typedef struct {
    vec *memory;
    size_t rows;
} arena;

static vec *take(arena *from, size_t rows)
{
    from->rows += rows;
    return from->memory ? from->memory + (from->rows - rows) * GROUP : NULL;
}

static void take_each(arena *from, vec **const *arrays, size_t rows)
{
    for (; *arrays; arrays++) **arrays = take(from, rows);
}

static void lay_out_work(block *b, arena *from)
{
    const sf_program *program = b->program;
    const size_t n = (size_t)program->compartments, channels = (size_t)program->channels;
    b->scratch = take(from, 2 * n + 3 * (size_t)program->lags);
    const size_t first_register = from->rows;
    b->state = take(from, n);
    b->rates = take(from, n + (size_t)program->lags);
    b->channels = take(from, 2 * channels);
    b->terms = take(from, (size_t)program->terms);
    b->times = take(from, 2);
    b->constants = take(from, first_register + (size_t)program->registers - from->rows);
    take_each(from,
              (vec * *[]){&b->is_settled, &b->period_start, &b->covered, &b->closing_time, NULL},
              1);
    take_each(from,
              (vec * *[]){&b->minimum, &b->maximum, &b->area, &b->defect, &b->bend,
                          &b->third_derivative, NULL},
              n);
    b->earlier_high = take(from, b->main.plan->parts > 1 ? n : 0);
    b->clues = take(from, b->job->horizon ? (size_t)sf_clue_count(program) : 0);
    b->stretch_times = take(from, has_paces(b) ? 2 * STRETCHES_REMEMBERED : 0);
}

static size_t lags_if_padded(const block *b)
{
    return sf_is_padded(b->main.plan) ? (size_t)b->program->lags : 0;
}

static void lay_out_members(block *b, arena *from)
{
    const size_t n = (size_t)b->program->compartments, first = from->rows;
    trend *t = &b->trend;
    b->member_rows = take(from, 0);
    for (track *tr = &b->main; tr; tr = next_track(b, tr)) {
        vec *rows = take(from, state_rows(b->program));
        if (rows) lay_out_state(tr, rows, b->program);
        tr->bookmarks = take(from, lags_if_padded(b));
        tally *counters = tr == &b->main ? &b->main_tally : &b->twin_tally;
        take_each(from,
                  (vec * *[]){&counters->count, &counters->gain, &counters->earlier_gain,
                              &counters->drift, NULL},
                  b->roles & SF_COUNTER ? n : 0);
    }
    b->window_length = take(from, has_paces(b));
    b->delays = take(from, has_paces(b) ? (size_t)b->program->taps : 0);
    take_each(from, (vec * *[]){&b->scale, &b->noise_share, NULL}, n);
    if (b->twin.plan) take_each(from, (vec * *[]){&b->difference, &b->earlier_difference, NULL}, n);
    take_each(from,
              (vec * *[]){&b->per_head, &b->kinked, &b->failure_time, &b->suspect,
                          &b->settled_infection, &t->infection, &t->least_infection,
                          &t->most_infection, &t->rise, &t->seen, &t->slope, &t->upturns,
                          &t->last_peak, &t->higher_peaks, &t->lower_peaks, NULL},
              1);
    b->ratios = take(from, n + (size_t)b->program->channels);
    t->fading = take(from, SF_SPANS * (n + 1));
    /* A member that has settled needs none of what follows, and the spans open late. */
    b->lap_ends = take(from, LAPS_REMEMBERED * 2 * n);
    take_each(from, (vec * *[]){&t->least, &t->most, &t->last, NULL}, SF_SPANS * (n + 1));
    b->member_row_count = from->rows - first;
    take_each(from, (vec * *[]){&t->scale, &t->final, NULL}, n + 1);
}

/* These are large, and keep nothing from one window to the next. Blocks at stops borrow them. */
static void lay_out_records(block *b, arena *from)
{
    const size_t n = (size_t)b->program->compartments, channels = (size_t)b->program->channels;
    size_t coefficients = 0;
    for (int32_t p = 0; p < b->job->past_count; p++)
        coefficients += (size_t)b->job->pasts[p].coefficient_count;
    b->coefficients = take(from, coefficients);
    b->own_terms = take(from, (2 * LONG_BATCH + 1) * (size_t)b->program->terms);
    b->snapshot =
        take(from, b->job->settle ? ((size_t)b->main.plan->steady_depth + 1) * channels : 0);
    for (track *tr = &b->main; tr; tr = next_track(b, tr)) {
        tr->trail = take(from, TRAIL_NODES * 2 * n);
        own_steps *own = tr == &b->main ? &b->main_steps : &b->twin_steps;
        take_each(from,
                  (vec * *[]){&own->times, &own->lengths, &own->roughness_weights,
                              &own->follows_break, NULL},
                  has_paces(b) ? TRAIL_NODES : 0);
        own->events = (const sf_stretch **)take(from, sf_is_padded(tr->plan) ? TRAIL_NODES : 0);
        tr->last_read =
            (past_step *)take(from, lags_if_padded(b) * sizeof(past_step) / sizeof(vec));
    }
}

/* Returns the cells needed, and with memory of that size also sets the pointers. */
static size_t lay_out(block *b, vec *memory, bool is_at_stop)
{
    arena from = {memory, 0};
    lay_out_work(b, &from);
    lay_out_members(b, &from);
    if (memory) memset(memory, 0, from.rows * GROUP * sizeof(vec));
    if (!is_at_stop) lay_out_records(b, &from);
    for (track *tr = &b->main; tr; tr = next_track(b, tr)) {
        const size_t nodes = is_at_stop ? tr->ring_mask + 1 : first_ring_nodes(tr->plan);
        tr->ring = take(&from, nodes * 2 * (size_t)b->program->channels);
        tr->ring_times = take(&from, has_paces(b) ? nodes : 0);
    }
    return from.rows * GROUP;
}

/* An empty block for the same cohort, or NULL. The caller frees it. One that is at a stop needs
 * rings no larger than `like` has by then. */
static block *new_block(const block *like, bool is_at_stop)
{
    block counted = *like;
    const size_t head = sizeof(block) / CACHE_LINE + 1;
    const size_t lines = head + lay_out(&counted, NULL, is_at_stop) * sizeof(vec) / CACHE_LINE + 1;
    block *b = aligned_alloc(CACHE_LINE, lines * CACHE_LINE);
    if (!b) return NULL;
    *b = *like, b->used = 0;
    lay_out(b, (vec *)b + head * (CACHE_LINE / sizeof(vec)), is_at_stop);
    return b;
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

/* One compartment's past, at a sample that all lanes share. */
INLINE void sample_for_all(const sf_past *past, const vec *coefficients, int64_t sample, vec *row)
{
    const double *weights = past->weights + sample * past->width;
    const vec *rows = coefficients + (past->first ? past->first[sample] : 0) * GROUP;
    vec values[GROUP] = {0};
    for (int32_t k = 0; k < past->width; k++)
        FOR_GROUP
            values[g] = fused(spread(weights[k]), rows[AT(k)], values[g]);
    copy(row, values, GROUP);
}

static double sample_for_lane(const sf_past *past, vec *coefficients, int64_t sample, int lane)
{
    const double *weights = past->weights + sample * past->width;
    const double *own = lanes_of(coefficients) + (past->first ? past->first[sample] : 0) * LANES;
    double value = 0;
    for (int32_t k = 0; k < past->width; k++) value += weights[k] * own[k * LANES + lane];
    return value;
}

INLINE int64_t first_sample(const block *b, const track *tr, int lane)
{
    return tr == &b->main ? b->parties[lane]->first_sample : b->parties[lane]->first_twin_sample;
}

/* The past is sampled at the very times that the steps will ask for, and never interpolated. */
static void load_past(const block *b, track *tr)
{
    const int channels = b->program->channels;
    for (int64_t j = 0; j < (int64_t)tr->plan->sample_count; j++) {
        vec *coefficients = b->coefficients;
        for (int32_t p = 0; p < b->job->past_count; p++) {
            const sf_past *past = &b->job->pasts[p];
            vec *row = b->state + past->compartment * GROUP;
            if (!has_paces(b)) sample_for_all(past, coefficients, first_sample(b, tr, 0) + j, row);
            else
                for (int lane = 0; lane < LANES; lane++)
                    lanes_of(row)[lane] =
                        sample_for_lane(past, coefficients, first_sample(b, tr, lane) + j, lane);
            coefficients += past->coefficient_count * GROUP;
        }
        run_tape(b->program, b->state, SF_CHANNELS);
        vec *node = ring_node(tr, channels, ~(size_t)j);
        for (int i = 0; i < channels; i++)
            FOR_GROUP
                node[AT(2 * i)] = b->channels[AT(i)], node[AT(2 * i + 1)] = spread(0);
    }
}

/* Once the fine steps of the start are out of reach, a smaller ring stays in the nearest cache. */
static void shrink_ring(const block *b, track *tr)
{
    const track old = *tr;
    const int channels = b->program->channels;
    tr->ring_mask = ring_nodes((size_t)tr->plan->late_depth) - 1;
    for (size_t back = 0; back <= (size_t)tr->plan->late_depth; back++) {
        const size_t node = tr->head - back;
        if ((node & old.ring_mask) <= tr->ring_mask) continue;
        copy(ring_node(tr, channels, node), ring_node(&old, channels, node), 2 * channels * GROUP);
        if (has_paces(b)) copy(ring_time(tr, node), ring_time(&old, node), GROUP);
    }
}

static void open_window(const block *b, track *tr)
{
    const vec *y = tr->y;
    vec *high = tr->high, *roughness = tr->roughness;
    for (int i = 0, n = b->program->compartments; i < n; i++)
        FOR_GROUP
            high[AT(i)] = magnitude(y[AT(i)]), roughness[AT(i)] = spread(0);
}

static void place_bookmarks(const block *b, track *tr)
{
    fill(ring_time(tr, SIZE_MAX), GROUP, tr->plan->windows[0].start);
    for (int i = 0; i < b->program->lags * GROUP; i++) tr->bookmarks[i] = (vec)((bits){0} - 1);
}

static void load_track(block *b, track *tr)
{
    fill(tr->y, b->cells, 0);
    load_rows(b, tr->y, b->job->start, b->shown);
    fill(tr->k, b->cells, 0);
    fill(tr->low, b->cells, 0);
    tr->head = SIZE_MAX, tr->ring_mask = first_ring_nodes(tr->plan) - 1;
    load_past(b, tr);
    if (sf_is_padded(tr->plan)) place_bookmarks(b, tr);
    FOR_GROUP {
        tr->peak[g] = infectious_total(b, tr->y, g);
        tr->peak_time[g] = spread(tr->plan->windows[0].start);
    }
}

/* How far through its cohort's members the loading is. */
typedef struct {
    int64_t party, taken;
} cursor;

static void choose_members(block *b, cursor *next)
{
    for (b->used = 0; b->used < LANES && next->party < b->cohort->party_count;) {
        const sf_party *party = &b->cohort->parties[next->party];
        const int64_t *bounds = b->job->bounds + party->timing;
        b->parties[b->used] = party;
        b->members[b->used++] = b->job->order[bounds[0] + next->taken++];
        if (bounds[0] + next->taken == bounds[1]) *next = (cursor){next->party + 1, 0};
    }
    for (int lane = b->used; lane < LANES; lane++)
        b->members[lane] = b->members[lane - 1], b->parties[lane] = b->parties[lane - 1];
}

static void load_block(block *b, cursor *next)
{
    const sf_job *job = b->job;
    choose_members(b, next);
    load_rows(b, b->constants, job->constants, b->program->constants);
    load_rows(b, b->per_head, job->population, 1);
    FOR_GROUP
        b->per_head[g] = 1 / b->per_head[g];
    vec *coefficients = b->coefficients;
    for (int32_t p = 0; p < job->past_count; p++) {
        load_rows(b, coefficients, job->pasts[p].coefficients, job->pasts[p].coefficient_count);
        coefficients += job->pasts[p].coefficient_count * GROUP;
    }
    if (has_paces(b)) begin_pacing(b);
    load_track(b, &b->main);
    if (b->twin.plan) load_track(b, &b->twin);
    b->steps = 0;
}
