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
INLINE void evaluate_node(const stage *s, const equations *f, size_t node, double offset,
                          bool again)
{
    const int channels = s->program->channels;
    take_lags(s, f, LAST_STAGE, again);
    run(s, f->node);
    vec *record = ring_node(&s->tr, channels, node);
    FOR_ROWS(i, channels)
        FOR_VECTORS(g, s) {
            record[AT(2 * i)] = s->channel[own(s, i, g)];
            record[AT(2 * i + 1)] = s->channel[own(s, channels + i, g)];
        }
    if (s->is_paced)
        FOR_VECTORS(g, s) ring_time(&s->tr, node)[g] = time_at(s, offset, g);
}

/* The first stage is the track's k, which the last step left. These are the second and third. */
INLINE void midpoint_stages(stage s, const equations *f, const sf_step *step)
{
    const int n = s.program->compartments;
    const vec *y = s.tr.y, *k1 = s.tr.k;
    s.terms += terms_at_a_time(&s);
    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s)
            s.x[own(&s, i, g)] = fused(duration(&s, step->half, g), k1[AT(i)], y[AT(i)]);
    evaluate(&s, f, SECOND_STAGE);

    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k2 = s.kept[own(&s, i, g)] = s.k[own(&s, i, g)];
            s.x[own(&s, i, g)] = fused(duration(&s, step->half, g), k2, y[AT(i)]);
        }
    evaluate(&s, f, THIRD_STAGE);

    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k2 = s.kept[own(&s, i, g)], k3 = s.k[own(&s, i, g)];
            s.sum[own(&s, i, g)] = fused(spread(2), k2 + k3, k1[AT(i)]);
            s.fourth_x[own(&s, i, g)] = fused(duration(&s, step->h, g), k3, y[AT(i)]);
        }
}

/* The fourth stage, and then the next node: x becomes the new state, and k its slope. */
INLINE void end_stages(stage s, const equations *f, const sf_step *step)
{
    const int n = s.program->compartments;
    s.terms += 2 * terms_at_a_time(&s);
    if (is_split(&s))
        FOR_ROWS(i, n)
            FOR_VECTORS(g, &s) s.x[own(&s, i, g)] = s.fourth_x[own(&s, i, g)];
    evaluate(&s, f, LAST_STAGE);

    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k4 = s.kept[own(&s, i, g)] = s.k[own(&s, i, g)];
            s.x[own(&s, i, g)] =
                fused(duration(&s, step->sixth, g), s.sum[own(&s, i, g)] + k4, s.tr.y[AT(i)]);
        }
    evaluate_node(&s, f, s.tr.head + 1, step->offset + step->h, true);
}

/* A step that reads its own result is taken several times. The first pass reads a straight line
 * where the step's cubic will be. */
INLINE void guess_node(stage s, const sf_step *step)
{
    const int channels = s.program->channels;
    const vec *now = ring_node(&s.tr, channels, s.tr.head);
    vec *guess = ring_node(&s.tr, channels, s.tr.head + 1);
    FOR_ROWS(i, channels)
        FOR_VECTORS(g, &s) {
            guess[AT(2 * i)] = fused(spread(step->h), now[AT(2 * i + 1)], now[AT(2 * i)]);
            guess[AT(2 * i + 1)] = now[AT(2 * i + 1)];
        }
}

/* ---- A batch of steps ---- */

/* Make x the track's state, and node `node` of its trail. */
INLINE void accept_node(const stage *s, int32_t node)
{
    store_cells(s, s->tr.y, s->x, s->program->compartments);
    store_cells(s, s->tr.k, s->k, s->program->compartments);
    if (s->loop != SF_CLASSICAL && s->loop != SF_PACED)
        store_cells(s, s->tr.lag, s->lag, s->program->lags);
    if (s->in.keeps_trail) extend_trail(s, node);
}

/* The value or the slope has jumped, so the right limit gets a node of its own. */
INLINE void restart(stage s, const equations *f)
{
    load_cells(&s, s.x, s.tr.y, s.program->compartments);
    evaluate_node(&s, f, s.tr.head, 0, false);
    FOR_ROWS(i, s.program->compartments)
        FOR_VECTORS(g, &s) s.tr.high[AT(i)] = larger(s.x[own(&s, i, g)], s.tr.high[AT(i)]);
    if (any_sign(signs_of_state(&s))) note_negatives(&s);
    vec infection[GROUP];
    sum_infectious(&s, s.x, s.width, infection);
    FOR_VECTORS(g, &s) {
        raise_peak(&s, g, infection[g], time_at(&s, 0, g));
        /* The two limits must be at exactly one time. */
        if (s.is_paced) ring_time(&s.tr, s.tr.head - 1)[g] = time_at(&s, 0, g);
    }
    accept_node(&s, 0);
}

INLINE void begin_trail(stage s)
{
    load_cells(&s, s.x, s.tr.y, s.program->compartments);
    load_cells(&s, s.k, s.tr.k, s.program->compartments);
    extend_trail(&s, 0);
}

INLINE void finish_step(stage s, int32_t j, bool is_sampled)
{
    if (is_sampled) monitor_roughness(&s);
    monitor_extremes(&s, s.in.steps + j);
    accept_node(&s, j + 1);
}

INLINE void take_step(stage s, const equations *f, int32_t j)
{
    const sf_step planned = s.in.steps[j], *step = &planned; /* a copy, which no store can change */
    /* The roughness only needs the order of magnitude: every fourth step, counted from the last,
     * and the first, since a jump may set off a transient that is over in a step or two. */
    const int32_t taken = s.in.first + j + 1;
    const bool is_sampled = ((s.in.within->steps - taken) % 4 == 0) | (taken == 1);
    if (s.loop == SF_IMPLICIT)
        FOR_PARTS(first, &s) guess_node(at_vector(s, first), step);
    for (int passes = s.loop == SF_IMPLICIT ? step->passes : 1; passes--;) {
        read_lags(&s, step);
        if (is_split(&s))
            FOR_PARTS(first, &s) midpoint_stages(with_constants(s, first), f, step);
        FOR_PARTS(first, &s) {
            const stage part = with_constants(s, first);
            if (!is_split(&s)) midpoint_stages(part, f, step);
            end_stages(part, f, step);
            if (!passes) finish_step(part, j, is_sampled);
        }
    }
}

/* Take a block through a batch. */
INLINE void advance(stage s, const equations *f, track *tr, const batch *in)
{
    const size_t row = in->within->row + (size_t)in->first, taps = (size_t)s.program->taps;
    const bool restarts = in->first == 0 && sf_restarts(in->within);
    s.tr = *tr, s.in = *in;
    lay_out_state(&s.tr, tr->y, s.program); /* again, so that the offsets are constants */
    s.terms = in->terms, s.weights = tr->plan->weights;
    s.lookups = taps ? tr->plan->lookups + 2 * row * taps : NULL;
    s.tr.head += restarts;
    if (s.in.shares_constants) pack_constants(&s);
    if (restarts)
        FOR_ROWS(l, s.program->lags) read_lag(&s, l, END, 0, reading(&s, l, LAST_STAGE));
    FOR_PARTS(first, &s) {
        if (restarts) restart(with_constants(s, first), f);
        else if (s.in.keeps_trail) begin_trail(at_vector(s, first));
    }
    for (int32_t j = 0; j < s.in.count; j++) {
        if (taps) s.lookups += 2 * taps;
        take_step(s, f, j);
        s.tr.head++, s.terms += 2 * terms_at_a_time(&s);
    }
    tr->head = s.tr.head;
}
