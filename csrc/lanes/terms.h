/* The terms of the rates that depend on t alone. The loop finds them ready in a table. */

/* Terms that all members share are kept for the whole run, if they take no more than this. */
static const size_t MOST_SHARED_TERM_BYTES = 1 << 23;

INLINE bool has_shared_terms(const block *b) { return b->job->shares_terms && !has_paces(b); }

/* Each row of the plan has two places in the table. The caller frees the cells. */
static term_table new_term_table(const block *b, const sf_plan *plan)
{
    term_table table = {0};
    if (!plan || !b->program->terms || !has_shared_terms(b) || b->member_count <= LANES)
        return table;
    size_t cells = 2 * plan->rows * (size_t)b->program->terms;
    if (cells * sizeof(vec) > MOST_SHARED_TERM_BYTES) return table;
    table.cells = aligned_alloc(sizeof(vec), (cells + plan->rows / sizeof(vec) + 1) * sizeof(vec));
    if (table.cells) table.is_known = memset(table.cells + cells, 0, plan->rows);
    return table;
}

/* The offset of the batch's start, and then of each step's midpoint and end. */
INLINE double offset_of_half(const batch *in, int32_t half)
{
    const sf_step *step = in->steps + (half ? (half - 1) / 2 : 0);
    return step->offset + (!half ? 0 : half % 2 ? step->half : step->h);
}

/* Halfway between two nodes of paced lanes. */
INLINE vec time_between(const batch *in, int32_t from, int32_t to, int g)
{
    return 0.5 * (in->times[AT(from)] + in->times[AT(to)]);
}

/* A switch has one value on a whole segment, of which this is the first batch. */
static void set_switches(const block *b, const batch *in)
{
    if (!has_switches(b)) return;
    FOR_GROUP
        switch_times(b)[g] = in->times ? time_between(in, 0, in->count, g)
                                       : spread(in->start + in->within->length / 2);
    run_tape(b->program, b->state, SF_SWITCHES);
}

static void tabulate_own_terms(const block *b, const batch *in, vec *table)
{
    const int cells = b->program->terms * GROUP;
    for (int32_t half = 0; half <= 2 * in->count; half++, table += cells) {
        FOR_GROUP
            b->times[g] = in->times ? time_between(in, half / 2, (half + 1) / 2, g)
                                    : spread(in->start + offset_of_half(in, half));
        run_tape(b->program, b->state, SF_TERMS);
        copy(table, b->terms, cells);
    }
}

/* All lanes would find the same, so each takes another time. */
static void tabulate_shared_terms(const block *b, const batch *in, vec *table)
{
    for (int32_t first = 0, end = 2 * in->count + 1; first < end; first += LANES) {
        const int count = end - first < LANES ? end - first : LANES;
        fill(b->times, GROUP, in->start + offset_of_half(in, first));
        for (int lane = 1; lane < count; lane++)
            lanes_of(b->times)[lane] = in->start + offset_of_half(in, first + lane);
        run_tape(b->program, b->state, SF_TERMS);
        for (int lane = 0; lane < count; lane++)
            for (int i = 0; i < b->program->terms; i++)
                *table++ = spread(lanes_of(b->terms)[i * LANES + lane]);
    }
}

static void provide_terms(const block *b, const sf_plan *plan, term_table *shared, batch *in)
{
    in->terms = b->own_terms, in->shares_terms = has_shared_terms(b);
    if (!b->program->terms) return;
    if (!shared->cells) {
        (in->shares_terms ? tabulate_shared_terms : tabulate_own_terms)(b, in, b->own_terms);
        return;
    }
    const sf_window *window = &plan->windows[in->window];
    size_t row = window->first_row + (in->within->row - plan->segments[window->first_segment].row);
    vec *segment_terms = shared->cells + 2 * row * (size_t)b->program->terms;
    if (!shared->is_known[row]) {
        batch whole = *in;
        whole.steps -= in->first, whole.count = in->within->steps;
        tabulate_shared_terms(b, &whole, segment_terms);
        shared->is_known[row] = true;
    }
    in->terms = segment_terms + 2 * in->first * b->program->terms;
}
