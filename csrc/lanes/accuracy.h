/* Measure a block's error against its twin, or watch for members harder than the pilot. */

static const double DELAY_CAUTION[] = {
    [SF_NOT_SHORT] = 1,
    /* A delay d below the step h leaves an error like h d^3, of which halving shows only half. */
    [SF_SHORT] = 4,
    /* If halving takes the step below the delay, the two read it by different methods. The twin's
     * can be the more accurate, and then part of the error cancels in their difference. */
    [SF_BARELY_SHORT] = 12};
/* A kink's echoes are of order 3, and halving can show as little as the error itself. */
static const double KINK_CAUTION = 2;
/* The twin is not unbalanced for a kink inside an integral, so there its error may cancel. */
static const double INTEGRATED_KINK_CAUTION = 32;
/* Past this share a value is nothing but noise, and any change in it is within rounding. */
static const double ALL_NOISE = 100;

static void begin_accuracy(block *b)
{
    for (int c = 0; c < b->cells; c++)
        b->scale[c] = b->defect[c] = b->bend[c] = b->noise_share[c] = spread(0);
    if (b->twin.plan) fill(b->difference, b->cells, 0), fill(b->earlier_difference, b->cells, 0);
    FOR_GROUP
        b->failure_time[g] = spread(INFINITY), b->suspect[g] = b->kinked[g] = spread(0);
}

/* Leaves in `rates` what rounding may have left in each compartment, if the state has had these
 * sizes for so long. At worst, every rounding of its own flows has gone the same way. */
static void measure_noise(block *b, const vec *sizes, double elapsed)
{
    if (b->roles & SF_CANCELLING) {
        copy(b->state, sizes, b->cells);
        run_tape(b->program, b->state, SF_FLOWS);
    }
    for (int c = 0; c < b->cells; c++) {
        bool cancels = b->program->roles[c / GROUP] & SF_CANCELLING;
        vec noise = cancels ? 2 * DBL_EPSILON * elapsed * b->rates[c] : spread(0);
        b->rates[c] = pick(is_finite(noise), noise, spread(0));
    }
}

/* As a share, it stays true in a trough and changes slowly, so it is measured as the run doubles.
 * But one above tol hides errors, and may be gone a window later, as the compartment fills. */
static void update_noise_shares(block *b, int32_t w)
{
    const vec outdated = spread(w & (w + 1) ? b->job->tol : -1);
    bool is_due = false;
    for (int c = 0; c < b->cells; c++) is_due |= any(less(outdated, b->noise_share[c]));
    if (!is_due) return;
    measure_noise(b, b->main.high, (w + 1) * b->main.plan->window_length);
    for (int c = 0; c < b->cells; c++) {
        vec share = smaller(b->rates[c] / (b->main.high[c] + SF_UNDERFLOW), spread(ALL_NOISE));
        b->noise_share[c] = pick(less(outdated, b->noise_share[c]), share, b->noise_share[c]);
    }
}

/* What rounding leaves in a compartment in this window, even where its true value is zero. */
INLINE vec noise_in(const block *b, int cell)
{
    return fused(b->noise_share[cell], b->main.high[cell], spread(SF_UNDERFLOW));
}

static mask finite_lanes(const block *b, const vec *rows, int g)
{
    vec total = spread(0);
    for (int i = 0; i < b->shown; i++) total += rows[AT(i)];
    return is_finite(total);
}

static void note_failures(block *b, const vec *rows, const vec times[GROUP])
{
    vec totals[GROUP] = {0};
    for (int i = 0; i < b->shown; i++)
        FOR_GROUP
            totals[g] += rows[AT(i)];
    FOR_GROUP
        if (!all(is_finite(totals[g])))
            b->failure_time[g] = pick(is_finite(totals[g]), b->failure_time[g],
                                      smaller(times[g], b->failure_time[g]));
}

INLINE mask has_failed(const block *b, int g) { return is_finite(b->failure_time[g]); }

static bool all_failed(const block *b)
{
    FOR_VECTORS_IN_USE(g, b)
        if (!all(has_failed(b, g))) return false;
    return true;
}

/* The difference covers the twin's nodes and the middles of its cubics, so `tol` holds between
 * nodes too. The defect is the part of it that is made on the spot, and shapes the mesh. */
static void compare_cell(block *b, int cell, const vec *weights, int32_t pairs)
{
    const int cells = b->cells;
    const vec *coarse = b->twin.trail + cell, *fine = b->main.trail + cell, *w = weights;
    vec difference = b->difference[cell], defect = b->defect[cell];
    for (int32_t j = 0; j < pairs; j++, coarse += 2 * cells, fine += 4 * cells, w += 4) {
        vec middle = fine[2 * cells], end = fine[4 * cells];
        vec off = larger(magnitude(cubic_by(w, coarse, cells) - middle),
                         magnitude(coarse[2 * cells] - end));
        difference = larger(off, difference);
        off = w[0] * fine[0] + w[1] * fine[cells] + w[2] * end + w[3] * fine[5 * cells] - middle;
        defect = larger(magnitude(off), defect);
    }
    b->difference[cell] = pick(is_finite(b->twin.y[cell]), difference, spread(INFINITY));
    b->defect[cell] = defect;
}

static void compare_with_twin(block *b, batch in)
{
    vec weights[4 * BATCH];
    FOR_VECTORS_IN_USE(g, b) {
        for (int32_t j = 0; j < in.count / 2 && has_own_lengths(&in, g); j++) {
            vec first = length_of(&in, 2 * j, g), h = first + length_of(&in, 2 * j + 1, g);
            vec share = first / h;
            SF_HERMITE(share, h, weights + 4 * j);
        }
        for (int i = 0; i < b->shown; i++) compare_cell(b, AT(i), weights, in.count / 2);
    }
    bool fresh_failure = false;
    FOR_VECTORS_IN_USE(g, b)
        fresh_failure |= !all(finite_lanes(b, b->main.y, g) | has_failed(b, g));
    for (int32_t j = 0; j < in.count && fresh_failure; j++) {
        vec times[GROUP];
        FOR_GROUP
            times[g] = in.times ? in.times[AT(j + 1)]
                                : spread(in.start + in.steps[j].offset + in.steps[j].h);
        note_failures(b, trail_node(b, &b->main, j + 1), times);
    }
}

/* The roughness misses a past that is hard to follow. So while the past or its first echo is read,
 * find the defect without a twin: from the jump in the cubics' third derivative between steps. */
static void estimate_defect(block *b, batch in)
{
    const int cells = b->cells;
    vec inverses[2 * BATCH], squares[2 * BATCH], factors[2 * BATCH];
    FOR_VECTORS_IN_USE(g, b) {
        for (int32_t j = 0; j < in.count && has_own_lengths(&in, g); j++) {
            vec h = length_of(&in, j, g);
            inverses[j] = 2 / h, squares[j] = inverses[j] * inverses[j];
            factors[j] =
                in.first + j ? starts_smoothly(b, &in, j, g) * (h * h * h / 256) : spread(0);
        }
        for (int i = 0; i < b->shown; i++) {
            const vec *node = b->main.trail + AT(i);
            vec defect = b->defect[AT(i)], before = b->third_derivative[AT(i)];
            for (int32_t j = 0; j < in.count; j++, node += 2 * cells) {
                vec bend =
                    fused(node[0] - node[2 * cells], inverses[j], node[cells] + node[3 * cells]);
                vec third = bend * squares[j];
                defect = larger(magnitude(third - before) * factors[j], defect);
                before = third;
            }
            b->defect[AT(i)] = defect, b->third_derivative[AT(i)] = before;
        }
    }
}

INLINE bool watches_defect(const block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    double elapsed = plan->windows[w].start - plan->windows[0].start;
    return b->job->limits && !plan->has_constant_past &&
           elapsed < 2 * plan->longest_delay - plan->resolution;
}

/* A window that stands for the rest of the run speaks for their zones too. */
static void raise_profile(const block *b, int row, int32_t w, const vec *values, double factor)
{
    const sf_plan *plan = b->main.plan;
    const int32_t last = b->settled && w < plan->whole_windows ? plan->whole_windows - 1 : w;
    for (int lane = 0; lane < b->used; lane++) {
        double *slots = b->job->profile + (row * b->job->members + b->members[lane]) * plan->zones;
        const double value = ((const double *)values)[lane] * factor;
        for (int32_t zone = plan->windows[w].zone; zone <= plan->windows[last].zone; zone++)
            if (value > slots[zone]) slots[zone] = value;
    }
}

/* What is added to a compartment's size, lest errors count against next to nothing. */
INLINE vec least_size(const block *b, int i, int g)
{
    double floor = b->job->floors ? b->job->floors[i] : 0;
    return fused(noise_in(b, AT(i)), spread(b->inverse_tol), spread(floor));
}

/* Each compartment is measured against its size in this window, not in the whole run: a tiny
 * infection keeps its relative error when it grows. */
static void record_local_profile(block *b, int32_t w)
{
    const sf_window *window = &b->twin.plan->windows[w];
    vec defect[GROUP], bend[GROUP], roughness[GROUP];
    FOR_GROUP {
        defect[g] = bend[g] = roughness[g] = spread(0);
        for (int i = b->shown; i < b->program->compartments; i++)
            bend[g] = larger(b->bend[AT(i)], bend[g]);
        for (int i = 0; i < b->shown; i++) {
            vec inverse = 1 / (b->main.high[AT(i)] + least_size(b, i, g));
            bend[g] = larger(b->bend[AT(i)] * inverse, bend[g]);
            defect[g] = larger(b->defect[AT(i)] * inverse, defect[g]);
            /* By the twin's own size, as the watch will see it: a trough may be mostly error. */
            inverse = 1 / (b->twin.high[AT(i)] + least_size(b, i, g));
            roughness[g] = larger(b->twin.roughness[AT(i)] * inverse * inverse, roughness[g]);
        }
        defect[g] = larger(bend[g], defect[g]), roughness[g] = vec_sqrt(roughness[g]);
    }
    double h = window->longest_step;
    raise_profile(b, SF_DEFECT, w, defect, 1);
    /* The inverse of the step that would make a defect of 1, at order 4. A bend is of order 2, and
     * counts as the defect that would ask for the same step at tol. */
    FOR_GROUP
        defect[g] = vec_sqrt(vec_sqrt(larger(bend[g] * bend[g] / b->job->tol, defect[g])));
    /* A window cut short has shorter steps than its zone, and must not ask for a finer mesh. */
    bool shares_zone = w && w >= b->main.plan->whole_windows && window[-1].zone == window->zone;
    double zone_step = shares_zone ? fmax(h, window[-1].longest_step) : h;
    raise_profile(b, SF_DEFECT_RATE, w, defect, 1 / zone_step);
    raise_profile(b, SF_ROUGHNESS, w, roughness, h);
    fill(b->defect, b->cells, 0);
    fill(b->bend, b->cells, 0);
}

static void record_overall_profile(block *b, int32_t w)
{
    vec difference[GROUP], roughness[GROUP];
    for (int g = 0; g < GROUP; g++) {
        difference[g] = roughness[g] = spread(0);
        for (int i = 0; i < b->shown; i++) {
            vec inverse = 1 / (b->scale[AT(i)] + least_size(b, i, g)), own = b->difference[AT(i)];
            roughness[g] = larger(b->twin.roughness[AT(i)] * inverse * inverse, roughness[g]);
            difference[g] = larger(own * inverse, difference[g]);
            b->earlier_difference[AT(i)] = larger(own, b->earlier_difference[AT(i)]);
            b->difference[AT(i)] = spread(0);
        }
        roughness[g] = vec_sqrt(roughness[g]);
    }
    raise_profile(b, SF_OVERALL_ROUGHNESS, w, roughness, b->twin.plan->windows[w].longest_step);
    raise_profile(b, SF_ZONE_DIFFERENCE, w, difference, 1);
}

/* A member is suspect if it has more than `limit` of some compartment's size, or its square. */
INLINE void watch_rows(block *b, const vec *rows, double limit, bool are_squares, const vec *sizes)
{
    if (limit == INFINITY) return;
    for (int i = 0; i < b->shown; i++) {
        /* This loop only screens for the next: most pass even without the least size. */
        bits shortfall = {0};
        FOR_GROUP {
            vec allowed = limit * sizes[AT(i)];
            shortfall |= (bits)fused_less(allowed, are_squares ? allowed : spread(1), rows[AT(i)]);
        }
        if (!any_sign(shortfall)) continue;
        FOR_VECTORS_IN_USE(g, b) {
            vec allowed = limit * (sizes[AT(i)] + least_size(b, i, g));
            mask exceeds = less(are_squares ? allowed * allowed : allowed, rows[AT(i)]);
            b->suspect[g] = pick(exceeds, spread(1), b->suspect[g]);
        }
    }
}

static void measure_window(block *b, int32_t w, double end)
{
    const sf_window *window = &b->main.plan->windows[w];
    const vec *sizes = b->main.high;
    vec *scale = b->scale;
    vec times[GROUP];
    fill(times, GROUP, end);
    note_failures(b, b->main.y, times);
    for (int i = 0; i < b->shown; i++)
        FOR_GROUP
            scale[AT(i)] = larger(sizes[AT(i)], scale[AT(i)]);
    if (b->roles & SF_CANCELLING) update_noise_shares(b, w);
    if (b->job->profile && b->twin.plan) record_local_profile(b, w), record_overall_profile(b, w);
    if (!b->job->limits) return;
    const double *limits = b->job->limits + SF_PROFILE_ROWS * window->zone,
                 h = window->longest_step;
    watch_rows(b, b->main.roughness, limits[SF_ROUGHNESS] / h, true, sizes);
    watch_rows(b, b->main.roughness, limits[SF_OVERALL_ROUGHNESS] / h, true, scale);
    if (!watches_defect(b, w)) return;
    watch_rows(b, b->defect, limits[SF_DEFECT], false, sizes);
    fill(b->defect, b->cells, 0);
}

static vec caution_for(const block *b, int g)
{
    const double anyway = DELAY_CAUTION[b->twin.plan->shortness];
    if (b->program->integrates_kink) return spread(anyway * INTEGRATED_KINK_CAUTION);
    return anyway * pick(less(spread(0), b->kinked[g]), spread(KINK_CAUTION), spread(1));
}

/* Errors relative to each compartment's largest size; and whether one went further below zero than
 * they can explain. */
static void finish_accuracy(block *b, vec *scalars)
{
    const double tol = b->job->tol;
    measure_noise(b, b->scale, b->main.plan->end - b->main.plan->windows[0].start);
    FOR_GROUP {
        vec difference =
            pick(less(b->kinked[g], spread(MISSED_KINK)), spread(0), spread(MISSED_EXCESS * tol));
        vec negative = spread(0), rounding = spread(0);
        for (int i = b->shown; i--;) {
            vec scale = b->scale[AT(i)], noise = b->rates[AT(i)],
                size = scale + (noise + SF_UNDERFLOW) * b->inverse_tol;
            if (b->twin.plan) {
                vec own = larger(b->difference[AT(i)], b->earlier_difference[AT(i)]);
                difference = larger(own / size, difference);
            }
            if (!(b->program->roles[i] & SF_SIGNED))
                negative = pick(less(b->main.low[AT(i)], -4 * tol * size), spread(i + 1), negative);
            mask binds = less(spread(0), scale) & less(tol * scale, noise);
            if (any(binds))
                rounding =
                    pick(binds, larger(smaller(noise / scale, spread(1)), rounding), rounding);
        }
        scalars[AT(SF_DIFFERENCE)] = b->twin.plan ? caution_for(b, g) * difference : spread(0);
        scalars[AT(SF_NEGATIVE)] = negative;
        scalars[AT(SF_ROUNDING)] = rounding;
        scalars[AT(SF_KINKED)] = b->kinked[g];
    }
}
