/* Measure a block's error against its shadow, or watch for members harder than the pilot. */

/* The rounding left by a difference of flows, as a share of the largest compartment. */
static const double CANCELLATION = 3e-15;

static void begin_accuracy(block *b)
{
    for (int c = 0; c < b->cells; c++)
        b->scale[c] = b->lowest[c] = b->difference[c] = b->defect[c] = spread(0);
    FOR_GROUP
        b->failure_time[g] = spread(INFINITY), b->suspect[g] = spread(0);
}

static mask finite_lanes(const block *b, const vec *rows, int g)
{
    vec total = spread(0);
    for (int i = 0; i < b->program->compartments; i++) total += rows[AT(i)];
    return is_finite(total);
}

static void note_failures(block *b, const vec *rows, double time)
{
    FOR_GROUP
        b->failure_time[g] = smaller(pick(finite_lanes(b, rows, g), spread(INFINITY), spread(time)),
                                     b->failure_time[g]);
}

INLINE mask has_failed(const block *b, int g) { return is_finite(b->failure_time[g]); }

static bool all_failed(const block *b)
{
    FOR_GROUP
        if (!all(has_failed(b, g))) return false;
    return true;
}

/* The difference covers the shadow's nodes and the middles of its cubics, so `tol` holds between
 * nodes too. The defect is the part of it that is made on the spot, and shapes the mesh. */
static void compare_with_shadow(block *b, batch in, double start)
{
    const int cells = b->cells;
    double weights[BATCH][4];
    for (int32_t j = 0; j < in.count / 2; j++) {
        double first = in.steps[2 * j].h, h = first + in.steps[2 * j + 1].h;
        sf_hermite(first / h, h, weights[j]);
    }
    for (int c = 0; c < cells; c++) {
        const vec *coarse = b->shadow.trail + c, *fine = b->main.trail + c;
        vec difference = b->difference[c], defect = b->defect[c];
        for (int32_t j = 0; j < in.count / 2; j++, coarse += 2 * cells, fine += 4 * cells) {
            const double *w = weights[j];
            vec middle = fine[2 * cells], end = fine[4 * cells];
            vec off = larger(magnitude(cubic_at(w, coarse, cells) - middle),
                             magnitude(coarse[2 * cells] - end));
            difference = larger(off, difference);
            off =
                w[0] * fine[0] + w[1] * fine[cells] + w[2] * end + w[3] * fine[5 * cells] - middle;
            defect = larger(magnitude(off), defect);
        }
        b->difference[c] = pick(is_finite(b->shadow.y[c]), difference, spread(INFINITY));
        b->defect[c] = defect;
    }
    bool fresh_failure = false;
    FOR_GROUP
        fresh_failure |= !all(finite_lanes(b, b->main.y, g) | has_failed(b, g));
    for (int32_t j = 0; j < in.count && fresh_failure; j++)
        note_failures(b, trail_node(b, &b->main, j + 1),
                      start + in.steps[j].offset + in.steps[j].h);
}

/* The roughness misses a past that is hard to follow. So while the past or its first echo is read,
 * find the defect without a shadow: from the jump in the cubics' third derivative between steps. */
static void estimate_defect(block *b, batch in)
{
    const int cells = b->cells;
    double inverses[2 * BATCH], factors[2 * BATCH];
    for (int32_t j = 0; j < in.count; j++) {
        double h = in.steps[j].h;
        inverses[j] = 2 / h;
        factors[j] = j && in.steps[j].order == SF_SMOOTH ? h * h * h / 256 : 0;
    }
    for (int c = 0; c < cells; c++) {
        const vec *node = b->main.trail + c;
        vec defect = b->defect[c], before = spread(0);
        for (int32_t j = 0; j < in.count; j++, node += 2 * cells) {
            vec bend = (node[0] - node[2 * cells]) * inverses[j] + node[cells] + node[3 * cells];
            vec third = bend * (inverses[j] * inverses[j]);
            defect = larger(magnitude(third - before) * factors[j], defect);
            before = third;
        }
        b->defect[c] = defect;
    }
}

INLINE bool watches_defect(const block *b, int32_t w)
{
    const sf_plan *plan = b->main.plan;
    double elapsed = plan->windows[w].start - plan->windows[0].start;
    return b->job->limits && elapsed < 2 * plan->longest_delay - plan->resolution;
}

static void raise_profile(const block *b, int row, int32_t zone, const vec *values, double factor)
{
    for (int lane = 0; lane < b->used; lane++) {
        double *slot = b->job->profile +
                       (row * b->job->members + b->members[lane]) * b->main.plan->zones + zone;
        double value = ((const double *)values)[lane] * factor;
        if (value > *slot) *slot = value;
    }
}

/* Each compartment is measured against its size in this window, not in the whole run: a tiny
 * infection keeps its relative error when it grows. */
INLINE vec local_size(const block *b, int i, int g)
{
    return b->size[AT(i)] + noise_in(b, i, g) * (1 / b->job->tol);
}

static void record_profile(block *b, int32_t w)
{
    const sf_window *window = &b->shadow.plan->windows[w];
    vec defect[GROUP], roughness[GROUP];
    FOR_GROUP {
        defect[g] = roughness[g] = spread(0);
        for (int i = 0; i < b->program->compartments; i++) {
            vec inverse = 1 / local_size(b, i, g);
            defect[g] = larger(b->defect[AT(i)] * inverse, defect[g]);
            roughness[g] = larger(b->shadow.roughness[AT(i)] * inverse * inverse, roughness[g]);
        }
        roughness[g] = vec_sqrt(roughness[g]);
    }
    double h = window->longest_step;
    raise_profile(b, SF_DEFECT, window->zone, defect, 1);
    /* The inverse of the step that would make a defect of 1. */
    FOR_GROUP
        defect[g] = vec_sqrt(vec_sqrt(defect[g]));
    /* A window cut short has shorter steps than its zone, and must not ask for a finer mesh. */
    bool shares_zone = w && w >= b->main.plan->whole_windows && window[-1].zone == window->zone;
    double zone_step = shares_zone ? fmax(h, window[-1].longest_step) : h;
    raise_profile(b, SF_DEFECT_RATE, window->zone, defect, 1 / zone_step);
    raise_profile(b, SF_ROUGHNESS, window->zone, roughness, h);
    fill(b->defect, b->cells, 0);
}

static void measure_window(block *b, int32_t w, double end)
{
    const sf_window *window = &b->main.plan->windows[w];
    const int n = b->program->compartments;
    note_failures(b, b->main.y, end);
    FOR_GROUP {
        vec largest = spread(0);
        for (int i = 0; i < n; i++) {
            vec size = b->size[AT(i)] = larger(b->main.high[AT(i)], -b->main.low[AT(i)]);
            b->scale[AT(i)] = larger(size, b->scale[AT(i)]);
            b->lowest[AT(i)] = smaller(b->main.low[AT(i)], b->lowest[AT(i)]);
            largest = larger(size, largest);
        }
        b->noise[g] = CANCELLATION * largest + SF_UNDERFLOW;
    }
    if (b->job->profile && b->shadow.plan) record_profile(b, w);
    if (!b->job->limits) return;
    const double *limits = b->job->limits + 2 * window->zone;
    double limit = limits[0] / window->longest_step;
    FOR_GROUP
        for (int i = 0; i < n; i++) {
            vec allowed = limit * local_size(b, i, g);
            b->suspect[g] =
                pick(less(allowed * allowed, b->main.roughness[AT(i)]), spread(1), b->suspect[g]);
        }
    if (!watches_defect(b, w)) return;
    FOR_GROUP
        for (int i = 0; i < n; i++)
            b->suspect[g] = pick(less(limits[1] * local_size(b, i, g), b->defect[AT(i)]), spread(1),
                                 b->suspect[g]);
    fill(b->defect, b->cells, 0);
}

/* The largest difference from the shadow, relative to each compartment's largest size; and
 * whether a compartment went further below zero than the error can explain. */
static void finish_accuracy(const block *b, vec *difference, vec *negative)
{
    double tol = b->job->tol;
    /* A delay d below the step h leaves an error like h d^3, of which halving shows only half. */
    double caution = b->shadow.plan && b->shadow.plan->has_short_delay ? 4 : 1;
    FOR_GROUP {
        vec largest = spread(0);
        difference[g] = negative[g] = spread(0);
        for (int i = 0; i < b->program->compartments; i++)
            largest = larger(b->scale[AT(i)], largest);
        for (int i = 0; i < b->program->compartments; i++) {
            vec size = b->scale[AT(i)] + SF_UNDERFLOW / tol;
            if (b->program->roles[i] & SF_CANCELLING) size += CANCELLATION / tol * largest;
            if (b->shadow.plan)
                difference[g] = larger(caution * b->difference[AT(i)] / size, difference[g]);
            negative[g] =
                pick(less(b->lowest[AT(i)], -4 * tol * size), spread((double)i + 1), negative[g]);
        }
    }
}
