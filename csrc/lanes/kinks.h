/* Keep the estimate of the error true at a minimum, maximum or absolute value of the state.
 *
 * Each has a sensor: a hidden compartment whose rate is the gap between its two sides. A step that
 * holds a kink has an error of order 2, whose sign depends on where the kink falls, so it can
 * cancel in the difference from the twin. There the twin takes the trapezoid rule instead. That
 * errs to one side only, and by at least five times what the main track does. */

/* What `kinked` holds for a member, if not 0. One that has stepped over a whole excursion counts as
 * so many times tol out, however shallow it was, which asks for steps ten times shorter there. */
static const double MET_KINK = 1, MISSED_KINK = 2, MISSED_EXCESS = 100;
static const double GAP_NOISE = 1e-13, STEEP = 16;
/* A jump leaves a third of the step times the rate's change, and a resolved step next to nothing.
 * A jump may be a small part of that change, so where one is likely, false alarms are borne. */
static const double ABRUPT = 0.05, ABRUPT_IF_LIKELY = 0.0005;
/* Below this share of tol it may be a transient that long steps fail to damp. */
static const double SLIGHT_PUSH = 0.01;
/* A jump errs to either side, so two pushes could cancel. Large ones seldom leave too little. */
static const double SWITCH_CAUTION = 8;
/* Tracks that are so many times tol apart have missed it already, and share no cubic term. */
static const double APART = 100;

/* On a step, the gap is near the parabola start + (end - start) u + bow u (1 - u). */
typedef struct {
    vec start, end, bow;
} gap;

INLINE gap gap_on(const block *b, const track *tr, int cell, int32_t j, vec h)
{
    const vec *from = trail_node(b, tr, j) + cell, *to = trail_node(b, tr, j + 1) + cell;
    vec start = from[b->cells], end = to[b->cells];
    return (gap){start, end, (6 / h) * (to[0] - from[0]) - 3 * (start + end)};
}

INLINE mask crosses(gap s)
{
    return less(smaller(s.start, s.end), spread(0)) & less(spread(0), larger(s.start, s.end));
}

/* The stages stray from the solution by a quarter of the bow, so they may cross where it does not.
 */
INLINE mask is_near_kink(gap s)
{
    vec nearest = smaller(magnitude(s.start), magnitude(s.end));
    return crosses(s) | (less(spread(0), nearest) & less(2 * nearest, magnitude(s.bow)));
}

/* Whether the gap may pass through zero and back between the nodes. The parabola is good to a
 * quarter of its sag, unless the gap holds a kink of its own that `is_cut` on this step. */
INLINE mask may_hide_excursion(gap s, mask is_cut)
{
    vec bow = pick(less(s.start + s.end, spread(0)), s.bow, -s.bow), rise = s.end - s.start;
    vec closest = magnitude(s.start + s.end) / 2 - bow / 4 - rise * rise / (4 * bow);
    vec nearest = smaller(magnitude(s.start), magnitude(s.end));
    mask dips = less(magnitude(rise), bow) & less(closest, bow / 16);
    mask is_within_reach = less(nearest, magnitude(rise) + magnitude(bow));
    return less(spread(0), nearest) & unless(crosses(s)) & (dips | (is_cut & is_within_reach));
}

/* For each step of a batch, the lanes of vector g that are near some kink. */
static bool find_kinks(const block *b, const track *tr, const batch *in, int g, mask *near)
{
    bool found = false;
    for (int32_t j = 0; j < in->count; j++) {
        const vec h = length_of(in, j, g);
        near[j] = less(spread(0), spread(0));
        for (int i = b->shown; i < b->program->compartments; i++)
            near[j] |= is_near_kink(gap_on(b, tr, AT(i), j, h));
        near[j] &= less(spread(0), h); /* on a step of no length, a gap may jump */
        found |= any(near[j]);
    }
    return found;
}

/* A sensor's value starts anew in each batch, which keeps its digits. */
static void reset_sensors(const block *b, track *tr)
{
    fill(tr->y + b->shown * GROUP, b->cells - b->shown * GROUP, 0);
}

/* A sensor's scale is that of its gap so far. */
static void measure_gaps(block *b, int g, int32_t count)
{
    for (int i = b->shown; i < b->program->compartments; i++)
        for (int32_t j = 0; j < count; j++) {
            vec size = magnitude(trail_node(b, &b->main, j)[b->cells + AT(i)]);
            b->scale[AT(i)] = larger(size, b->scale[AT(i)]);
        }
}

/* Sensors come in the order of the equations, so those inside a gap come before its own. */
static void sense_step(block *b, int g, int32_t j, vec h, mask near)
{
    mask is_cut = less(spread(0), spread(0));
    b->kinked[g] = larger(pick(near, spread(MET_KINK), spread(0)), b->kinked[g]);
    for (int i = b->shown; i < b->program->compartments; i++) {
        gap s = gap_on(b, &b->main, AT(i), j, h);
        vec size = b->scale[AT(i)] = larger(magnitude(s.start), b->scale[AT(i)]);
        /* A gap that opens like a high power of t only looks like a dip, and rounding is none. */
        mask opens = at_most(size, magnitude(s.start)) & less(STEEP * size, magnitude(s.end));
        mask is_missed = near & unless(opens) & may_hide_excursion(s, is_cut) &
                         less(GAP_NOISE * size, magnitude(s.bow));
        b->kinked[g] = pick(is_missed, spread(MISSED_KINK), b->kinked[g]);
        b->bend[AT(i)] = pick(is_missed, spread(MISSED_EXCESS * b->job->tol), b->bend[AT(i)]);
        is_cut |= crosses(s);
    }
}

static void sense_kinks(block *b, batch in)
{
    mask near[2 * BATCH];
    FOR_VECTORS_IN_USE(g, b) {
        if (!find_kinks(b, &b->main, &in, g, near)) {
            measure_gaps(b, g, in.count);
            continue;
        }
        for (int32_t j = 0; j < in.count; j++) sense_step(b, g, j, length_of(&in, j, g), near[j]);
    }
    reset_sensors(b, &b->main);
}

/* The trapezoid rule's step less the track's. */
INLINE vec trapezoid_excess(const block *b, const track *tr, int cell, int32_t j, vec h)
{
    const vec *from = trail_node(b, tr, j) + cell, *to = from + 2 * b->cells;
    return h / 2 * (from[b->cells] + to[b->cells]) - (to[0] - from[0]);
}

/* Only the part that the kink makes is wanted, so take off what a smooth neighbour has too. */
static vec kink_excess(const block *b, int cell, const batch *in, const mask *near, int32_t j)
{
    const vec h = length_of(in, j, cell % GROUP);
    vec smooth = spread(0);
    for (int32_t other = j + 1; other >= j - 1; other -= 2) {
        if (other < 0 || other == in->count) continue;
        const vec other_h = length_of(in, other, cell % GROUP), ratio = h / other_h;
        vec scaled = trapezoid_excess(b, &b->twin, cell, other, other_h) * (ratio * ratio * ratio);
        smooth = pick(near[other] | less(other_h, h / 4), smooth, scaled);
    }
    return pick(near[j], trapezoid_excess(b, &b->twin, cell, j, h) - smooth, spread(0));
}

/* `local` is the row of errors made on the spot, whose order tells the search how to refine. */
INLINE void push_twin(block *b, int cell, vec push, vec *local)
{
    b->twin.y[cell] += push;
    b->difference[cell] = larger(magnitude(push), b->difference[cell]);
    local[cell] = larger(magnitude(push), local[cell]);
}

/* What all cells share of the two steps in one of the twin's. */
typedef struct {
    vec first_half, second_half;
    vec cubes;  /* that of their sum, over the sum of theirs */
    vec abrupt; /* times the change in the rate */
} step_pair;

INLINE step_pair pair_of(vec first, vec second, double abrupt)
{
    const vec h = first + second;
    return (step_pair){first / 2, second / 2, h * h / (h * h - 3 * first * second), abrupt * h};
}

/* A smooth switch that is over within a step acts as a jump in the rate, and no sensor follows it.
 * Where a step is resolved, the trapezoid rule's excess goes as its cube. Across a jump, what is
 * left of that is at least twice the main track's error. */
static void unbalance_at_switches(block *b, int cell, const step_pair *pairs, int32_t count,
                                  const mask *near)
{
    const int cells = b->cells;
    const vec *fine = b->main.trail + cell, *coarse = b->twin.trail + cell;
    const double slight = SLIGHT_PUSH * b->job->tol;
    vec push = spread(0), apart = spread(0);
    for (int32_t j = 0; j < count; j++, fine += 4 * cells, coarse += 2 * cells) {
        const step_pair pair = pairs[j];
        const vec k0 = fine[cells], k1 = fine[3 * cells], k2 = fine[5 * cells];
        vec own = fused(pair.first_half, k0 + k1,
                        fused(pair.second_half, k1 + k2, fine[0] - fine[4 * cells]));
        vec twins = fused(pair.first_half + pair.second_half, coarse[cells] + coarse[3 * cells],
                          coarse[0] - coarse[2 * cells]);
        vec rest = less_fused(pair.cubes, own, twins);
        vec turn = magnitude(k1 - k0) + magnitude(k2 - k1);
        vec usual = fused(pair.abrupt, turn, slight * magnitude(fine[0]));
        /* Nor does it count as far as the tracks' slopes differ: each push would cause the next. */
        vec drift = magnitude(coarse[cells] - k0) + magnitude(coarse[3 * cells] - k2);
        usual = fused(pair.first_half + pair.second_half, drift, usual);
        push += pick(less(usual, magnitude(rest)) & unless(near[j]), rest, spread(0));
        apart = larger(magnitude(coarse[0] - fine[0]), apart);
    }
    push = pick(at_most(apart, (APART * b->job->tol) * b->main.high[cell]), push, spread(0));
    if (any(less(spread(0), magnitude(push)))) push_twin(b, cell, SWITCH_CAUTION * push, b->defect);
}

/* After the twin's batch has been compared. A few steps' delay changes little in the effect. */
static void unbalance_twin(block *b, const batch *fine, const batch *in)
{
    mask near[BATCH];
    step_pair pairs[BATCH];
    const double abrupt = b->job->has_steep_switch ? ABRUPT_IF_LIKELY : ABRUPT;
    FOR_VECTORS_IN_USE(g, b) {
        for (int32_t j = 0; j < in->count && b->program->may_switch && has_own_lengths(in, g); j++)
            pairs[j] = pair_of(length_of(fine, 2 * j, g), length_of(fine, 2 * j + 1, g), abrupt);
        bool has_kinks = find_kinks(b, &b->twin, in, g, near);
        for (int i = 0; i < b->shown && b->program->may_switch; i++)
            unbalance_at_switches(b, AT(i), pairs, in->count, near);
        for (int32_t j = 0; j < in->count && has_kinks; j++) {
            b->kinked[g] = larger(pick(near[j], spread(MET_KINK), spread(0)), b->kinked[g]);
            for (int i = 0; i < b->shown && any(near[j]); i++)
                push_twin(b, AT(i), kink_excess(b, AT(i), in, near, j), b->bend);
        }
    }
    reset_sensors(b, &b->twin);
}
