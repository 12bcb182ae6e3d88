/* The one RK4 loop: for the tape, for the catalogue, and for code that is compiled at run time.
 * Every rounding is spelt out, so all give the same bits. */

/* ---- The step ---- */

/* k becomes the rates at x. */
INLINE void evaluate(const stage *s, const equations *f, reader who)
{
    take_lags(s, f, who, who == THIRD_STAGE);
    run(s, f->rates);
}

/* The same, where x is a node of the solution: it goes into the ring too. */
INLINE void evaluate_node(const stage *s, const equations *f, bool ends_step)
{
    const int channels = s->program->channels;
    const size_t node = s->tr.head + ends_step;
    take_lags(s, f, LAST_STAGE, ends_step);
    run(s, f->node);
    vec *record = ring_node(&s->tr, channels, node);
    FOR_ROWS(i, channels)
        FOR_VECTORS(g, s) {
            record[AT(2 * i)] = s->channel[own(s, i, g)];
            record[AT(2 * i + 1)] = s->channel[own(s, channels + i, g)];
        }
    if (s->is_paced)
        FOR_VECTORS(g, s) ring_time(&s->tr, node)[g] = s->in.times[AT(ends_step)];
}

/* From a node in x, with its slope in k, to the next. That slope is the first stage. */
INLINE void rk4_step(stage *s, const equations *f, const sf_step *step)
{
    read_lags(s);
    FOR_CELLS(c, g, s) {
        const vec y = s->y[c] = s->x[c], k1 = s->sum[c] = s->k[c];
        s->x[c] = fused(half_of(s, step, g), k1, y);
    }
    s->terms += terms_at_a_time(s);
    evaluate(s, f, SECOND_STAGE);

    FOR_CELLS(c, g, s) {
        const vec k2 = s->k[c];
        s->sum[c] = fused(spread(2), k2, s->sum[c]);
        s->x[c] = fused(half_of(s, step, g), k2, s->y[c]);
    }
    evaluate(s, f, THIRD_STAGE);

    FOR_CELLS(c, g, s) {
        const vec k3 = s->k[c];
        s->sum[c] = fused(spread(2), k3, s->sum[c]);
        s->x[c] = fused(duration(s, step, g), k3, s->y[c]);
    }
    s->terms += terms_at_a_time(s);
    evaluate(s, f, LAST_STAGE);

    FOR_CELLS(c, g, s) {
        const vec k4 = s->k[c];
        s->x[c] = fused(sixth_of(s, step, g), s->sum[c] + k4, s->y[c]);
        s->k4[c] = k4;
    }
    evaluate_node(s, f, true);
}

/* ---- A batch of steps ---- */

/* Between batches, the track keeps the node. */
INLINE void load_node(const stage *s)
{
    load_cells(s, s->x, s->tr.y, s->program->compartments);
    load_cells(s, s->k, s->tr.k, s->program->compartments);
    load_cells(s, s->lag, s->tr.lag, s->program->lags);
}

INLINE void store_node(const stage *s)
{
    store_cells(s, s->tr.y, s->x, s->program->compartments);
    store_cells(s, s->tr.k, s->k, s->program->compartments);
    store_cells(s, s->tr.lag, s->lag, s->program->lags);
}

/* A step that reads its own result is taken several times. The first pass reads a straight line
 * where the step's cubic will be. */
INLINE void guess_node(const stage *s, const sf_step *step)
{
    const int channels = s->program->channels;
    const vec *now = ring_node(&s->tr, channels, s->tr.head);
    vec *guess = ring_node(&s->tr, channels, s->tr.head + 1);
    FOR_ROWS(i, channels)
        FOR_VECTORS(g, s) {
            guess[AT(2 * i)] = fused(spread(step->h), now[AT(2 * i + 1)], now[AT(2 * i)]);
            guess[AT(2 * i + 1)] = now[AT(2 * i + 1)];
        }
}

INLINE void take_passes(stage *s, const equations *f, const sf_step *step)
{
    guess_node(s, step);
    store_node(s);
    for (int passes = step->passes;;) {
        rk4_step(s, f, step);
        if (!--passes) return;
        load_node(s);
        s->terms -= 2 * terms_at_a_time(s);
    }
}

/* The value or the slope has jumped, so the right limit gets a node of its own. */
INLINE void restart(const stage *s, const equations *f)
{
    load_cells(s, s->x, s->tr.y, s->program->compartments);
    FOR_ROWS(l, s->program->lags) read_restart(s, l);
    evaluate_node(s, f, false);
    /* The two limits must be at exactly one time. */
    if (s->is_paced)
        FOR_VECTORS(g, s) ring_time(&s->tr, s->tr.head - 1)[g] = s->in.times[g];
    monitor_restart(s);
}

INLINE void take_steps(stage s, const equations *f, bool restarts)
{
    if (restarts) restart(&s, f);
    else load_node(&s);
    if (s.in.keeps_trail) extend_trail(&s, 0);
    const int32_t last = s.in.within->steps - s.in.first - 1;
    for (int32_t j = 0; j < s.in.count; j++, move_to_next_step(&s)) {
        /* A copy, which no store can change. */
        const sf_step step = s.is_paced ? (sf_step){0} : s.in.steps[j];
        if (s.program->taps && !is_padded(&s)) s.lookups += 2 * s.program->taps;
        infection_on_step infection;
        monitor_start(&s, &infection);
        if (!s.is_paced && s.loop == SF_IMPLICIT) take_passes(&s, f, &step);
        else rk4_step(&s, f, &step);
        if (is_padded(&s)) monitor_roughness(&s, s.in.roughness_weights + j * GROUP);
        else if ((last - j) % SF_ROUGHNESS_STRIDE == 0 || j == -s.in.first)
            monitor_roughness(&s, NULL);
        monitor_extremes(&s, &step, &infection);
        if (s.in.keeps_trail) extend_trail(&s, j + 1);
    }
    store_node(&s);
}

/* Take a block through a batch, `width` vectors at a time. */
INLINE void advance(stage s, const equations *f, track *tr, const batch *in)
{
    const size_t row = in->within->row + (size_t)in->first, taps = (size_t)s.program->taps;
    const bool restarts = in->first == 0 && sf_restarts(in->within);
    s.tr = *tr, s.in = *in;
    lay_out_state(&s.tr, tr->y, s.program); /* again, so that the offsets are constants */
    s.terms = in->terms, s.weights = tr->plan->weights;
    s.lookups = taps && !is_padded(&s) ? tr->plan->lookups + 2 * row * taps : NULL;
    s.tr.head += restarts;
    ROLLED for (ptrdiff_t first = 0; first < s.in.vectors; first += s.width)
        take_steps(at_vector(s, first), f, restarts);
    tr->head = s.tr.head + (size_t)in->count;
}
