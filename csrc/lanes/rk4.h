/* The one RK4 loop: for the tape, for the catalogue, and for code that is compiled at run time.
 *
 * Compiled code passes constants for the equations and the loop, so that all of this is inlined,
 * the loops over rows unroll, and the stage's arrays become registers. Every rounding is spelt out,
 * so it gives the same bits as the tape. */

#if UNROLLS_ROWS
#define FOR_ROWS(i, count)                                                                         \
    UNROLLED                                                                                       \
    for (int i = 0; i < (count); i++)
#else
#define FOR_ROWS(i, count) for (int i = 0; i < (count); i++)
#endif
#define FOR_VECTORS(g, s)                                                                          \
    UNROLLED                                                                                       \
    for (int g = 0; g < (s)->width; g++)
#define FOR_PARTS(first, s) ROLLED for (ptrdiff_t first = 0; first < GROUP; first += (s)->width)

/* `width` vectors of a block, on their way through a step. */
typedef struct {
    const sf_program *program;
    sf_loop loop;
    bool is_paced;
    int width;
    track tr; /* copies, whose rows begin at the first of those vectors */
    batch in;
    const sf_lookup *lookups; /* this step's: [midpoint, end][tap] */
    const double *weights;
    const vec *terms; /* at the time of the stage */
    /* Rows of `width` vectors. The equations read x and lag, and write k and channel. */
    vec *x, *k, *lag, *channel;
    vec *kept;          /* the slopes of the stage before */
    vec *known, *chord; /* [lag] */
    /* What the first half of a step leaves for the second, in rows as wide as the block. */
    vec *sum, *fourth_x, *last_lag;
} stage;

/* A section of the tape, interpreted or compiled. It is not given the stage, since a compiler
 * would then forget which of its fields are constants. */
typedef void section_code(const sf_program *program, vec *registers, const vec *constants,
                          const vec *terms, bool shares_terms);
typedef struct {
    section_code *rates, *channels, *node;
} equations;

typedef enum { MIDPOINT, END } place_in_step;

/* A vector in one of the stage's own arrays. AT finds one in the block's. */
INLINE ptrdiff_t own(const stage *s, ptrdiff_t row, int g) { return row * s->width + g; }

INLINE void run(const stage *s, section_code *code)
{
    code(s->program, s->x, s->in.constants, s->terms, s->in.shares_terms);
}

INLINE vec duration(const stage *s, double planned, int g)
{
    return s->is_paced ? planned * s->in.pace[g] : spread(planned);
}

INLINE vec time_at(const stage *s, double offset, int g)
{
    if (!s->is_paced) return spread(s->in.start + offset);
    return fused(spread(offset), s->in.pace[g], s->in.origin[g]);
}

/* ---- Reading the past ---- */

/* A distributed delay, or one shorter than the step, takes in the stage's own value. */
INLINE bool reads_stage(const stage *s, int l)
{
    return s->loop == SF_IMPLICIT || s->program->tap_distributed[s->program->lag_tap[l]];
}

INLINE bool is_matched(const stage *s, int l)
{
    return (s->loop == SF_MATCHED || s->loop == SF_PACED_MATCHED) && !reads_stage(s, l);
}

INLINE const sf_lookup *lookup_of(const stage *s, int l, place_in_step place)
{
    return s->lookups + (int)place * s->program->taps + s->program->lag_tap[l];
}

/* The row of values that lag l finds at a node. The row of slopes follows it. */
INLINE const vec *recorded(const stage *s, int l, size_t node)
{
    return ring_node(&s->tr, s->program->channels, node) + 2 * s->program->lag_channel[l] * GROUP;
}

INLINE void read_cubic(const stage *s, int l, const sf_lookup *lookup, vec *out)
{
    const size_t node = s->tr.head - (size_t)lookup->back;
    const double *w = s->weights + lookup->weights;
    const vec *from = recorded(s, l, node), *to = recorded(s, l, node + 1);
    if (lookup->count == 1)
        FOR_VECTORS(g, s) out[g] = from[g];
    else
        FOR_VECTORS(g, s) {
            vec value = fused(spread(w[1]), from[GROUP + g], w[0] * from[g]);
            out[g] = fused(spread(w[3]), to[GROUP + g], fused(spread(w[2]), to[g], value));
        }
}

INLINE void read_span(const stage *s, int l, const sf_lookup *lookup, vec *out)
{
    vec values[GROUP], slopes[GROUP];
    FOR_VECTORS(g, s) values[g] = slopes[g] = spread(0);
    for (size_t j = 0; j < (size_t)lookup->count; j++) {
        const double *w = s->weights + lookup->weights + 2 * j;
        const vec *node = recorded(s, l, s->tr.head - (size_t)lookup->back + j);
        FOR_VECTORS(g, s) {
            values[g] = fused(spread(w[0]), node[g], values[g]);
            slopes[g] = fused(spread(w[1]), node[GROUP + g], slopes[g]);
        }
    }
    FOR_VECTORS(g, s) out[g] = values[g] + slopes[g];
}

INLINE vec node_time(const stage *s, size_t node, int g) { return ring_time(&s->tr, node)[g]; }

INLINE vec cubic_after(const stage *s, int l, size_t node, vec time, int g)
{
    const vec *from = recorded(s, l, node) + g, *to = recorded(s, l, node + 1) + g;
    vec ahead = time - node_time(s, node, g), h = node_time(s, node + 1, g) - node_time(s, node, g);
    vec share = ahead / h, rest = 1 - share, rise = to[0] - from[0];
    vec bend =
        fused(rest, fused_less(h, from[GROUP], rise), share * less_fused(h, to[GROUP], rise));
    return fused(share, fused(rest, bend, rise), from[0]);
}

/* Each paced lane finds its own step of the past, near the one that the plan names. Within rounding
 * of a jump, a segment's start takes the right limit, and any other time the left. */
INLINE void read_paced(const stage *s, int l, const sf_lookup *lookup, double offset, vec *out)
{
    const size_t head = s->tr.head, planned = head - (size_t)lookup->back;
    if ((size_t)lookup->back > head) { /* the history, which each lane sampled at its own times */
        FOR_VECTORS(g, s) out[g] = recorded(s, l, planned)[g];
        return;
    }
    const size_t newest = offset == 0 ? head - 1 : head;
    const double nudge = (offset == 0 ? 2 : -2) * s->tr.plan->resolution;
    FOR_VECTORS(g, s) {
        vec time = time_at(s, offset, g) - s->in.delays[AT(s->program->lag_tap[l])];
        vec sought = time + nudge;
        if (lookup->count == 1 &&
            all(less(magnitude(time - node_time(s, planned, g)), spread(fabs(nudge))))) {
            out[g] = recorded(s, l, planned)[g];
            continue;
        }
        size_t node = planned < newest ? planned : newest - 1;
        while (node && any(at_most(sought, node_time(s, node, g)))) node--;
        out[g] = cubic_after(s, l, node, time, g);
        for (mask later; ++node < newest && any(later = less(node_time(s, node, g), sought));)
            out[g] = pick(later, cubic_after(s, l, node, time, g), out[g]);
    }
}

/* All that the ring holds of lag l, at `offset` into the segment. */
INLINE void read_lag(const stage *s, int l, place_in_step place, double offset)
{
    const sf_lookup *lookup = lookup_of(s, l, place);
    if (reads_stage(s, l)) read_span(s, l, lookup, s->known + own(s, l, 0));
    else if (s->is_paced) read_paced(s, l, lookup, offset, s->lag + own(s, l, 0));
    else read_cubic(s, l, lookup, s->lag + own(s, l, 0));
}

/* The second stage falls short of the midpoint by h^2 y'' / 8, and the third overshoots by as much.
 * Matched lags do the same, so where a delayed inflow nearly balances a quick outflow, their errors
 * cancel. The mean and the order are unchanged. */
INLINE void lags_for_second_stage(const stage *s, const sf_step *step)
{
    FOR_ROWS(l, s->program->lags) {
        if (is_matched(s, l)) {
            read_lag(s, l, END, step->offset + step->h);
            FOR_VECTORS(g, s) {
                s->last_lag[AT(l)] = s->lag[own(s, l, g)];
                s->chord[own(s, l, g)] = 0.5 * (s->tr.lag[AT(l)] + s->lag[own(s, l, g)]);
            }
        }
        read_lag(s, l, MIDPOINT, step->offset + step->half);
        if (is_matched(s, l))
            FOR_VECTORS(g, s)
                s->lag[own(s, l, g)] =
                    fused_less(spread(2), s->lag[own(s, l, g)], s->chord[own(s, l, g)]);
    }
}

INLINE void lags_for_third_stage(const stage *s)
{
    FOR_ROWS(l, s->program->lags)
        if (is_matched(s, l))
            FOR_VECTORS(g, s) s->lag[own(s, l, g)] = s->chord[own(s, l, g)];
}

INLINE void lags_for_last_stage(const stage *s, const sf_step *step)
{
    FOR_ROWS(l, s->program->lags) {
        if (!is_matched(s, l)) read_lag(s, l, END, step->offset + step->h);
        else
            FOR_VECTORS(g, s) s->lag[own(s, l, g)] = s->last_lag[AT(l)];
    }
}

/* Finish the lags that take in the stage, now that x holds it. */
INLINE void add_stage_to_lags(const stage *s, const equations *f, place_in_step place)
{
    bool is_read = false;
    FOR_ROWS(l, s->program->lags) is_read |= reads_stage(s, l);
    if (!is_read) return;
    run(s, f->channels);
    FOR_ROWS(l, s->program->lags)
        if (reads_stage(s, l))
            FOR_VECTORS(g, s)
                s->lag[own(s, l, g)] = fused(spread(lookup_of(s, l, place)->self),
                                             s->channel[own(s, s->program->lag_channel[l], g)],
                                             s->known[own(s, l, g)]);
}

/* ---- The step ---- */

/* k becomes the rates at x. */
INLINE void evaluate(const stage *s, const equations *f, place_in_step place)
{
    add_stage_to_lags(s, f, place);
    run(s, f->rates);
}

/* The same, where x is a node of the solution: it goes into the ring too. */
INLINE void evaluate_node(const stage *s, const equations *f, size_t node, double offset)
{
    const int channels = s->program->channels;
    add_stage_to_lags(s, f, END);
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

INLINE void load_cells(const stage *s, vec *to, const vec *from, int rows)
{
    FOR_ROWS(i, rows)
        FOR_VECTORS(g, s) to[own(s, i, g)] = from[AT(i)];
}

INLINE void store_cells(const stage *s, vec *to, const vec *from, int rows)
{
    FOR_ROWS(i, rows)
        FOR_VECTORS(g, s) to[AT(i)] = from[own(s, i, g)];
}

INLINE int terms_at_a_time(const stage *s)
{
    return s->program->terms * (s->in.shares_terms ? 1 : GROUP);
}

/* The first stage is the track's k, which the last step left. These are the second and third. */
INLINE void midpoint_stages(stage s, const equations *f, const sf_step *step)
{
    const int n = s.program->compartments;
    const vec *y = s.tr.y, *k1 = s.tr.k;
    s.terms += terms_at_a_time(&s);
    lags_for_second_stage(&s, step);
    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s)
            s.x[own(&s, i, g)] = fused(duration(&s, step->half, g), k1[AT(i)], y[AT(i)]);
    evaluate(&s, f, MIDPOINT);

    lags_for_third_stage(&s);
    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k2 = s.kept[own(&s, i, g)] = s.k[own(&s, i, g)];
            s.x[own(&s, i, g)] = fused(duration(&s, step->half, g), k2, y[AT(i)]);
        }
    evaluate(&s, f, MIDPOINT);

    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k2 = s.kept[own(&s, i, g)], k3 = s.k[own(&s, i, g)];
            s.sum[AT(i)] = fused(spread(2), k2 + k3, k1[AT(i)]);
            s.fourth_x[AT(i)] = fused(duration(&s, step->h, g), k3, y[AT(i)]);
        }
}

/* The fourth stage, and then the next node: x becomes the new state, and k its slope. */
INLINE void end_stages(stage s, const equations *f, const sf_step *step)
{
    const int n = s.program->compartments;
    s.terms += 2 * terms_at_a_time(&s);
    lags_for_last_stage(&s, step);
    load_cells(&s, s.x, s.fourth_x, n);
    evaluate(&s, f, END);

    FOR_ROWS(i, n)
        FOR_VECTORS(g, &s) {
            vec k4 = s.kept[own(&s, i, g)] = s.k[own(&s, i, g)];
            s.x[own(&s, i, g)] =
                fused(duration(&s, step->sixth, g), s.sum[AT(i)] + k4, s.tr.y[AT(i)]);
        }
    evaluate_node(&s, f, s.tr.head + 1, step->offset + step->h);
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

/* ---- Monitors ---- */

/* Of rows that are `stride` vectors apart. */
INLINE void sum_infectious(const stage *s, const vec *rows, int stride, vec *totals)
{
    FOR_VECTORS(g, s)
        totals[g] = spread(-0.0); /* adding to it is exact, so the compiler drops that addition */
    FOR_ROWS(i, s->program->compartments)
        if (s->program->roles[i] & SF_INFECTIOUS)
            FOR_VECTORS(g, s) totals[g] += rows[i * stride + g];
}

INLINE void raise_peak(const stage *s, int g, vec value, vec time)
{
    vec *peak = s->tr.peak + g, *peak_time = s->tr.peak_time + g;
    *peak_time = pick(less(*peak, value), time, *peak_time);
    *peak = larger(value, *peak);
}

/* The infectious total and its slope, at a step's start and end; and a bound on it in between. */
typedef struct {
    vec y0[GROUP], k0[GROUP], y1[GROUP], k1[GROUP], bound[GROUP];
} infection_on_step;

INLINE void seek_peak(const stage *s, const sf_step *step, const infection_on_step *on, int g)
{
    vec h = duration(s, step->h, g), time = time_at(s, step->offset, g);
    /* The last test is the caller's, so that a lane owes nothing to those beside it. */
    mask turns =
        less(spread(0), on->k0[g]) & less(on->k1[g], spread(0)) & less(s->tr.peak[g], on->bound[g]);
    if (any(turns)) {
        vec share, top = crest(on->y0[g], on->k0[g], on->y1[g], on->k1[g], h, &share);
        raise_peak(s, g, pick(turns, top, on->y0[g]), fused(h, share, time));
    }
    raise_peak(s, g, on->y1[g], time + h);
}

/* One test of sign bits serves two rare events: a new peak, and a negative value. */
INLINE void monitor_extremes(const stage *s, const sf_step *step)
{
    infection_on_step on;
    sum_infectious(s, s->tr.y, GROUP, on.y0);
    sum_infectious(s, s->tr.k, GROUP, on.k0);
    sum_infectious(s, s->x, s->width, on.y1);
    bits signs = {0};
    FOR_VECTORS(g, s) {
        on.bound[g] = larger(on.y1[g], fused(duration(s, step->h, g), on.k0[g], on.y0[g]));
        signs |= (bits)(s->tr.peak[g] - on.bound[g]);
    }
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) signs |= (bits)s->x[own(s, i, g)];
    if (__builtin_expect(!any_sign(signs), 1)) return;
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) {
            vec *low = s->tr.low + AT(i), x = s->x[own(s, i, g)];
            *low = pick(less(x, smaller(*low, spread(0))), x, *low);
        }
    sum_infectious(s, s->k, s->width, on.k1);
    FOR_VECTORS(g, s) seek_peak(s, step, &on, g);
}

/* The last stage against the next step's first is a free estimate of the error. */
INLINE void monitor_roughness(const stage *s)
{
    FOR_ROWS(i, s->program->compartments)
        FOR_VECTORS(g, s) {
            vec gap = s->k[own(s, i, g)] - s->kept[own(s, i, g)];
            s->tr.roughness[AT(i)] = fused(gap, gap, s->tr.roughness[AT(i)]);
            s->tr.high[AT(i)] = larger(s->x[own(s, i, g)], s->tr.high[AT(i)]);
        }
}

/* Slopes on the trail are by the plan's time, so those who read it need not know the pace. */
INLINE void extend_trail(const stage *s, int32_t node)
{
    const int n = s->program->compartments;
    vec *trail = s->tr.trail + node * 2 * n * GROUP;
    FOR_ROWS(i, n)
        FOR_VECTORS(g, s) {
            vec k = s->k[own(s, i, g)];
            trail[AT(i)] = s->x[own(s, i, g)];
            trail[AT(n + i)] = s->is_paced ? k * duration(s, 1, g) : k;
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
    FOR_ROWS(l, s.program->lags) read_lag(&s, l, END, 0);
    evaluate_node(&s, f, s.tr.head, 0);
    FOR_ROWS(i, s.program->compartments)
        FOR_VECTORS(g, &s) {
            s.tr.high[AT(i)] = larger(s.x[own(&s, i, g)], s.tr.high[AT(i)]);
            s.tr.low[AT(i)] = smaller(s.x[own(&s, i, g)], s.tr.low[AT(i)]);
        }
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

/* `registers` holds x, k, lag and channel, as the tape's do. `spare` holds kept, known and chord,
 * and `carried` the three arrays that are as wide as the block. */
INLINE stage stage_in(vec *registers, vec *spare, vec *carried, const sf_program *program,
                      sf_loop loop, int width)
{
    const int n = program->compartments, lags = program->lags;
    stage s = {.program = program, .loop = loop, .is_paced = loop >= SF_PACED, .width = width};
    s.x = registers, s.k = s.x + n * width, s.lag = s.k + n * width;
    s.channel = s.lag + lags * width;
    s.kept = spare, s.known = s.kept + n * width, s.chord = s.known + lags * width;
    s.sum = carried, s.fourth_x = s.sum + n * GROUP, s.last_lag = s.fourth_x + n * GROUP;
    return s;
}

/* The same stage, for the block's vectors from `first` on. */
INLINE stage at_vector(stage s, ptrdiff_t first)
{
    s.tr.y += first, s.tr.k += first, s.tr.lag += first, s.tr.ring += first;
    s.tr.high += first, s.tr.low += first, s.tr.roughness += first, s.tr.trail += first;
    s.sum += first, s.fourth_x += first, s.last_lag += first;
    s.tr.peak += first, s.tr.peak_time += first, s.in.constants += first;
    if (s.is_paced)
        s.tr.ring_times += first, s.in.origin += first, s.in.pace += first, s.in.delays += first;
    if (!s.in.shares_terms) s.terms += first;
    return s;
}

/* Each stage waits for the one before. Half a step is short enough that the processor meanwhile
 * begins on the next vectors, which owe nothing to these. */
INLINE void take_step(stage s, const equations *f, int32_t j)
{
    const sf_step *step = s.in.steps + j;
    /* The roughness only needs the order of magnitude: every fourth step, counted from the last,
     * and the first, since a jump may set off a transient that is over in a step or two. */
    const int32_t taken = s.in.first + j + 1;
    const bool is_sampled = ((s.in.within->steps - taken) % 4 == 0) | (taken == 1);
    if (s.loop == SF_IMPLICIT)
        FOR_PARTS(first, &s) guess_node(at_vector(s, first), step);
    for (int passes = s.loop == SF_IMPLICIT ? step->passes : 1; passes--;) {
        FOR_PARTS(first, &s) midpoint_stages(at_vector(s, first), f, step);
        FOR_PARTS(first, &s) {
            end_stages(at_vector(s, first), f, step);
            if (!passes) finish_step(at_vector(s, first), j, is_sampled);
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
    FOR_PARTS(first, &s) {
        if (restarts) restart(at_vector(s, first), f);
        else if (s.in.keeps_trail) begin_trail(at_vector(s, first));
    }
    for (int32_t j = 0; j < s.in.count; j++) {
        if (taps) s.lookups += 2 * taps;
        take_step(s, f, j);
        s.tr.head++, s.terms += 2 * terms_at_a_time(&s);
    }
    tr->head = s.tr.head;
}
