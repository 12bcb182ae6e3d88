/* The one RK4 loop. Each inclusion makes MODEL_advance: on the tape if INTERPRETED, else from the
 * generated MODEL_program, MODEL_rates, MODEL_channels and MODEL_slopes. In the second case every
 * size is a constant, so that the loops unroll and the local arrays become registers. */

/* clang-format off */
#if INTERPRETED
#define PROGRAM (*b->program)
#define REGISTERS(name, home, rows) vec *const name = home
#define LOCAL(name, rows) vec *const name = (scratch += (rows) * GROUP) - (rows) * GROUP
#define FOR(i, count) for (int i = 0; i < (count); i++)
#define RUN_RATES(time) (fill(b->registers, GROUP, time), run_tape(b, SF_RATES))
#define RUN_CHANNELS() run_tape(b, SF_CHANNELS)
#define RUN_SLOPES() run_tape(b, SF_SLOPES)
#else
#define PROGRAM NAMED(MODEL, program)
#define REGISTERS(name, home, rows) vec name[NAMED(MODEL, most_rows) * GROUP] = {0}
#define LOCAL(name, rows) REGISTERS(name, , rows)
#define FOR(i, count) UNROLLED for (int i = 0; i < (count); i++)
#define RUN_RATES(time) FOR_PART NAMED(MODEL, rates)(g, constants, x, lag, k)
#define RUN_CHANNELS() FOR_PART NAMED(MODEL, channels)(g, constants, x, channel)
#define RUN_SLOPES() FOR_PART NAMED(MODEL, slopes)(g, constants, x, k, channel)
#endif

/* Left alone, the compiler keeps the constants in registers and spills the stages instead. */
#define FORGET_MEMORY() if (GROUP > 1) __asm__ volatile("" ::: "memory")
#define FOR_CELLS FOR(i, n) UNROLLED for (int g = p.first, c = AT(i); g < p.end; g++, c++)
#define READS_STAGE(l) (implicit || PROGRAM.tap_distributed[PROGRAM.lag_tap[l]])
#define IS_MATCHED(l) (how == MATCHED && !READS_STAGE(l))
#define FOR_MATCHED FOR(l, PROGRAM.lags) if (IS_MATCHED(l)) FOR_PART

/* The part of each lag that the ring holds, at a step's midpoint (0) or end (1). */
#define READ_RING(half, where)                                                                     \
    FOR(l, PROGRAM.lags) {                                                                         \
        const sf_lookup *lookup = lookups + (half) * PROGRAM.taps + PROGRAM.lag_tap[l];            \
        if (!(where)) continue;                                                                    \
        if (READS_STAGE(l)) {                                                                      \
            read_span(&ring, channels, head, lookup, weights, PROGRAM.lag_channel[l],              \
                      known + l * GROUP, p);                                                       \
            self[l] = lookup->self;                                                                \
        } else                                                                                     \
            read_step(&ring, channels, head, lookup, weights, PROGRAM.lag_channel[l],              \
                      lag + l * GROUP, p);                                                         \
    }

/* k becomes the rates at x. */
#define STAGE(time)                                                                                \
    if (reads_stage) {                                                                             \
        RUN_CHANNELS();                                                                            \
        FOR(l, PROGRAM.lags)                                                                       \
            if (READS_STAGE(l))                                                                    \
                FOR_PART                                                                           \
                    lag[AT(l)] = known[AT(l)] + self[l] * channel[AT(PROGRAM.lag_channel[l])];     \
    }                                                                                              \
    RUN_RATES(time)

#define WRITE_RING(index)                                                                          \
    RUN_SLOPES();                                                                                  \
    FOR(i, channels)                                                                               \
        FOR_PART {                                                                                 \
            vec *node = ring_node(&ring, channels, index);                                         \
            node[AT(2 * i)] = channel[AT(i)];                                                      \
            node[AT(2 * i + 1)] = channel[AT(channels + i)];                                       \
        }

/* Adding to minus zero is exact, so the compiler drops the first addition. */
#define SUM_INFECTIOUS(total, rows)                                                                \
    FOR_PART total[g] = -spread(0);                                                                \
    FOR(i, n) if (PROGRAM.roles[i] & SF_INFECTIOUS) FOR_PART total[g] += rows[AT(i)]
/* clang-format on */

SPECIALISED void NAMED(MODEL, steps)(block *b, track *tr, const sf_segment *segment, double start,
                                     int32_t first, int32_t count, bool keep_trail,
                                     const scheme how, const row_part p)
{
    const bool implicit = how == IMPLICIT;
    const int n = PROGRAM.compartments, channels = PROGRAM.channels;
    const sf_plan *plan = tr->plan;
    /* A private copy, which the compiler knows that no store can change. */
    const track ring = {.ring = tr->ring, .ring_mask = tr->ring_mask};
    vec *const high = tr->high, *const low = tr->low, *const roughness = tr->roughness;
    vec *trail = tr->trail;
    __attribute__((unused)) const vec *constants = b->constants;
    __attribute__((unused)) vec *scratch = b->scratch;
    REGISTERS(x, b->state, n);
    REGISTERS(k, b->rates, n);
    REGISTERS(lag, b->lags, PROGRAM.lags);
    REGISTERS(channel, b->channels, 2 * channels);
    LOCAL(own_y, n);
    LOCAL(sum, n);
    LOCAL(first_slope, n);
    LOCAL(known, PROGRAM.lags);
    LOCAL(chord, PROGRAM.lags);
    LOCAL(last_lag, PROGRAM.lags);
#if INTERPRETED
    double *self = lanes_of(scratch);
#else
    double self[NAMED(MODEL, most_rows)] = {0};
#endif
    bool reads_stage = false;
    FOR(l, PROGRAM.lags) reads_stage |= READS_STAGE(l);

    size_t head = tr->head, row = segment->row + (size_t)first;
    const sf_lookup *lookups = PROGRAM.taps ? plan->lookups + 2 * row * (size_t)PROGRAM.taps : NULL;
    const double *const weights = plan->weights;
    vec total[GROUP], growth[GROUP], next_total[GROUP], next_growth[GROUP];
    /* A wide block needs its registers for the stages, and reads y from memory. */
    vec *const y = GROUP > 1 ? tr->y : own_y;
    FOR_CELLS
        x[c] = y[c] = tr->y[c];
    SUM_INFECTIOUS(total, y);
    if (first == 0 && sf_restarts(segment)) {
        head++;
        if (INTERPRETED) {
            fill(b->registers + GROUP, GROUP, start + segment->length / 2);
            run_tape(b, SF_SWITCHES);
        }
        READ_RING(1, true)
        STAGE(start);
        WRITE_RING(head)
        FOR_CELLS
            high[c] = larger(y[c], high[c]), low[c] = smaller(y[c], low[c]);
        FOR_PART
            raise_peak(tr, g, total[g], spread(start));
    } else {
        FOR_CELLS
            k[c] = tr->k[c];
        FOR_MATCHED
            lag[AT(l)] = tr->lag[AT(l)];
    }
    SUM_INFECTIOUS(growth, k);
    if (keep_trail)
        FOR_CELLS
            trail[c] = y[c], trail[n * GROUP + c] = k[c];

    int32_t taken = first;
    const sf_step *step = plan->steps + row + 1;
    for (const sf_step *end = step + count; step < end; step++, head++) {
        const vec h = spread(step->h), half = spread(step->half), sixth = spread(step->sixth);
        if (PROGRAM.taps) lookups += 2 * PROGRAM.taps;
        if (implicit) {
            /* The first pass reads a straight line where the step's own cubic will be. */
            const vec *now = ring_node(&ring, channels, head);
            vec *guess = ring_node(&ring, channels, head + 1);
            FOR(i, channels)
                FOR_PART {
                    guess[AT(2 * i)] = now[AT(2 * i)] + h * now[AT(2 * i + 1)];
                    guess[AT(2 * i + 1)] = now[AT(2 * i + 1)];
                }
            FOR_CELLS
                first_slope[c] = k[c];
        }
        for (int32_t passes = implicit ? step->passes : 1;;) {
            FORGET_MEMORY();
            /* The second stage falls short of the midpoint by h^2 y'' / 8, and the third overshoots
             * by as much. Matched lags do the same, so where a delayed inflow nearly balances a
             * quick outflow, their errors cancel. The mean and the order are unchanged. */
            FOR_MATCHED
                chord[AT(l)] = lag[AT(l)];
            READ_RING(1, IS_MATCHED(l))
            FOR_MATCHED
                last_lag[AT(l)] = lag[AT(l)], chord[AT(l)] = 0.5 * (chord[AT(l)] + lag[AT(l)]);
            READ_RING(0, true)
            FOR_MATCHED
                lag[AT(l)] = 2 * lag[AT(l)] - chord[AT(l)];
            FOR_CELLS
                sum[c] = k[c], x[c] = y[c] + half * k[c];
            STAGE(start + (step->offset + step->half));
            FOR_CELLS
                sum[c] += 2 * k[c], x[c] = y[c] + half * k[c];
            FOR_MATCHED
                lag[AT(l)] = chord[AT(l)];
            STAGE(start + (step->offset + step->half));
            FORGET_MEMORY();
            READ_RING(1, !IS_MATCHED(l))
            FOR_MATCHED
                lag[AT(l)] = last_lag[AT(l)];
            FOR_CELLS
                sum[c] += 2 * k[c], x[c] = y[c] + h * k[c];
            STAGE(start + (step->offset + step->h));
            FOR_CELLS
                x[c] = y[c] + sixth * sum[c] + sixth * k[c], sum[c] = k[c];
            STAGE(start + (step->offset + step->h));
            WRITE_RING(head + 1)
            FORGET_MEMORY();
            if (--passes == 0) break;
            FOR_CELLS
                k[c] = first_slope[c];
        }
        FOR_CELLS
            y[c] = x[c];
        /* These only need the order of magnitude: every fourth step, counted from the last, and
         * the first, since a jump may set off a transient that is over in a step or two. */
        if ((++taken - segment->steps) % 4 == 0 || taken == 1)
            FOR_CELLS {
                /* The last stage against the next step's first: a free estimate of the error. */
                vec gap = k[c] - sum[c];
                roughness[c] += gap * gap;
                high[c] = larger(x[c], high[c]);
            }
        /* One test of sign bits serves two rare events: a new peak, and a negative value. */
        SUM_INFECTIOUS(next_total, x);
        SUM_INFECTIOUS(next_growth, k);
        bits signs = {0};
        FOR_PART
            signs |= (bits)(tr->peak[g] - larger(next_total[g], total[g] + h * growth[g]));
        FOR_CELLS
            signs |= (bits)x[c];
        if (__builtin_expect(any_sign(signs), 0)) {
            FOR_CELLS
                low[c] = smaller(x[c], low[c]);
            FOR_PART
                watch_peak(tr, g, total[g], growth[g], next_total[g], next_growth[g],
                           start + step->offset, step->h);
        }
        FOR_PART
            total[g] = next_total[g], growth[g] = next_growth[g];
        if (keep_trail) {
            trail += 2 * n * GROUP;
            FOR_CELLS
                trail[c] = x[c], trail[n * GROUP + c] = k[c];
        }
    }
    FOR_CELLS
        tr->y[c] = y[c], tr->k[c] = k[c];
    if (how != CLASSICAL)
        FOR(l, PROGRAM.lags)
            FOR_PART
                tr->lag[AT(l)] = lag[AT(l)];
    if (p.end == GROUP) tr->head = head;
}

static void NAMED(MODEL, advance)(block *b, track *tr, const sf_segment *segment, double start,
                                  int32_t first, int32_t count, bool keep_trail)
{
    bool has_discrete_delay = false;
    FOR(t, PROGRAM.taps) has_discrete_delay |= !PROGRAM.tap_distributed[t];
    /* A large model has work enough to hide the latency, and too few registers for a whole row. */
    const int width = !INTERPRETED && PROGRAM.compartments > 6 ? 1 : GROUP;
    FOR(index, GROUP / width) {
        const row_part p = {index * width, (index + 1) * width};
        if (PROGRAM.lags && segment->implicit)
            NAMED(MODEL, steps)(b, tr, segment, start, first, count, keep_trail, IMPLICIT, p);
        else if (has_discrete_delay && b->job->match_lags)
            NAMED(MODEL, steps)(b, tr, segment, start, first, count, keep_trail, MATCHED, p);
        else NAMED(MODEL, steps)(b, tr, segment, start, first, count, keep_trail, CLASSICAL, p);
    }
}

#undef MODEL
#undef PROGRAM
#undef REGISTERS
#undef LOCAL
#undef FOR
#undef RUN_RATES
#undef RUN_CHANNELS
#undef RUN_SLOPES
