/* The terms of the rates that depend on t alone. The loop finds them ready in a table. */

/* Terms that all members share are kept for the whole run, if they take no more than this. */
static const size_t MOST_SHARED_TERM_BYTES = 1 << 23;

/* Each row of the plan has two places in the table. The caller frees the cells. */
static term_table new_term_table(const block *b, const sf_plan *plan)
{
    const sf_job *job = b->job;
    term_table table = {0};
    if (!plan || !job->program->terms || !job->shares_terms) return table;
    if (has_paces(b) || b->member_count <= LANES) return table;
    size_t cells = 2 * plan->rows * (size_t)job->program->terms;
    if (cells * sizeof(vec) > MOST_SHARED_TERM_BYTES) return table;
    table.cells = aligned_alloc(sizeof(vec), (cells + plan->rows / sizeof(vec) + 1) * sizeof(vec));
    if (table.cells) table.is_known = memset(table.cells + cells, 0, plan->rows);
    return table;
}

static void set_times(vec *row, const batch *in, double offset)
{
    FOR_GROUP
        row[g] = in->pace ? fused(spread(offset), in->pace[g], in->origin[g])
                          : spread(in->start + offset);
}

/* A switch has one value on a whole segment. */
static void set_switches(const block *b, const batch *in)
{
    if (b->program->sections[SF_SWITCHES] == b->program->sections[SF_SWITCHES + 1]) return;
    set_times(b->times + GROUP, in, inside_segment(b, in->within));
    run_tape(b->program, b->state, SF_SWITCHES);
}

/* Keeps `width` vectors of each term. */
static void tabulate_terms(const block *b, const batch *in, int width, vec *table)
{
    for (int32_t half = 0; half <= 2 * in->count; half++) {
        const sf_step *step = in->steps + (half ? (half - 1) / 2 : 0);
        set_times(b->times, in, step->offset + (!half ? 0 : half % 2 ? step->half : step->h));
        run_tape(b->program, b->state, SF_TERMS);
        for (int i = 0; i < b->program->terms; i++)
            for (int g = 0; g < width; g++) *table++ = b->terms[AT(i)];
    }
}

static void provide_terms(const block *b, const sf_plan *plan, term_table *shared, batch *in)
{
    in->terms = b->own_terms, in->shares_terms = false;
    if (!b->program->terms) return;
    if (!shared->cells) {
        tabulate_terms(b, in, GROUP, b->own_terms);
        return;
    }
    const sf_window *window = &plan->windows[in->window];
    size_t row = window->first_row + (in->within->row - plan->segments[window->first_segment].row);
    vec *segment_terms = shared->cells + 2 * row * (size_t)b->program->terms;
    if (!shared->is_known[row]) {
        batch whole = *in;
        whole.steps -= in->first, whole.count = in->within->steps;
        tabulate_terms(b, &whole, 1, segment_terms);
        shared->is_known[row] = true;
    }
    in->terms = segment_terms + 2 * in->first * b->program->terms, in->shares_terms = true;
}
