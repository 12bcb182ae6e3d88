/* Do what is due between two steps: fire pulses, and move switches and taps to their new sides. */
#include "run.h"

/* Firings pile up if their intervals keep shrinking, by ratios within the second factor of each
 * other, and the next would be this share of the first. Not much later the crossings would be lost
 * in rounding, and the pulses would silently stop. */
static const double PILED_UP = 1e-6, STEADILY = 3;
/* A gap is still on its surface within this share of its terms. */
static const double ON_SURFACE = 64 * DBL_EPSILON;
/* Rounds of events that set each other off at one instant. */
enum { MOST_ROUNDS = 100 };

void sf_look_at_gaps(run *r)
{
    load_now(r, routine_of(r)->margins_read_past, false);
    if (!routine_of(r)->gaps) return;
    sf_execute(r, SF_FIND_GAPS), sf_execute(r, SF_FIND_GAP_SIZES);
    EACH(j, routine_of(r)->gaps) {
        r->values[j] = gaps_of(r)[j], r->sizes[j] = sizes_of(r)[j];
        r->leeways[j] = ON_SURFACE * r->sizes[j];
    }
}

static double value_of(const run *r, int32_t j) { return r->values[j] - r->gaps[j].offset; }

void sf_fire(run *r, uint32_t trains)
{
    const sf_routine *routine = routine_of(r);
    EACH(t, trains ? routine->trains : 0) {
        if (!(trains >> t & 1)) continue;
        copy(r->registers, r->y, routine_of(r)->unknowns);
        sf_execute(r, SF_FIND_DELAYS + routine->taps + t);
        copy(r->y, rates_of(r), routine->compartments);
        double *firing = SF_EXTEND(&r->budget, r->firings, 2);
        if (firing) firing[0] = r->now.high, firing[1] = t;
        r->fired |= UINT32_C(1) << t;
        note_break(r, SF_JUMP);
    }
}

/* Returns its train. */
static uint32_t pull_trigger(run *r, int32_t j)
{
    gap *g = r->gaps + j;
    const double interval = r->now.high - g->last_time, ratio = interval / g->last_interval;
    const bool is_steady =
        larger(ratio, g->last_ratio) < smaller(1, STEADILY * smaller(ratio, g->last_ratio));
    if (!is_steady) g->first_interval = larger(g->last_interval, interval);
    else if (ratio * interval < PILED_UP * g->first_interval) fail(r, SF_PILE_UP, j);
    g->last_time = r->now.high, g->last_interval = interval, g->last_ratio = ratio;
    g->events++, sides_of(r)[j] = 1;
    return UINT32_C(1) << routine_of(r)->gap_trains[j];
}

/* With the one that ended the step go any that reached zero with it, up to rounding. One that is
 * tied to a slide stays as it is, until the two part. */
static uint32_t triggers_reached(run *r)
{
    const bool is_at_cap =
        r->located >= 0 && r->located < routine_of(r)->gaps && kind_of(r, r->located) == SF_CAP;
    uint32_t trains = 0;
    EACH(j, routine_of(r)->gaps) {
        if (!is_trigger(r, j)) continue;
        if (is_at_cap && sides_of(r)[j] < 0 && sf_joins_slide(r, j)) trains |= pull_trigger(r, j);
        const bool is_below = value_of(r, j) < -r->leeways[j];
        const bool has_arrived = j == r->located || (!is_below && r->margins[j] > r->leeways[j]);
        if (is_tied(r, j)) {
            if (j == r->located) sf_part_from_slide(r, j);
        } else if (sides_of(r)[j] < 0 && has_arrived) trains |= pull_trigger(r, j);
        else if (j == r->located || is_below) sides_of(r)[j] = -1;
    }
    return trains;
}

/* As when its own pulse turned a crossing into a slide. */
static bool has_just_fired(const run *r, int32_t j)
{
    const gap *g = r->gaps + j;
    const double time = r->now.high - g->last_time - instant_of(r);
    return g->events > 0 && time * g->fastest <= TOGETHER * r->sizes[j];
}

/* A slide that begins on a trigger's level fires it from below, and arms it from above. */
static uint32_t triggers_on_slide(run *r)
{
    uint32_t trains = 0;
    EACH(j, routine_of(r)->gaps) {
        const double from = is_trigger(r, j) ? r->gaps[j].ties[sides_of(r)[r->slide] < 0] : 0;
        if (from > 0 && !has_just_fired(r, j)) sides_of(r)[j] = -1;
        if (from < 0 && sides_of(r)[j] < 0) trains |= pull_trigger(r, j);
    }
    return trains;
}

/* One that a run starts in arms them, but for what an earlier run says. */
static uint32_t triggers_at_start(run *r)
{
    uint32_t trains = 0;
    EACH(j, routine_of(r)->gaps) {
        if (!is_trigger(r, j) || !is_tied(r, j)) continue;
        const int32_t train = routine_of(r)->gap_trains[j];
        sides_of(r)[j] = r->task->spent >> train & 1 ? 1 : -1;
        if (r->task->due >> train & 1) trains |= pull_trigger(r, j);
    }
    return trains;
}

static void move_tap(run *r, int32_t index, bool is_forward)
{
    tap *t = r->taps + index;
    if (!is_forward && r->segments.items[t->segment].start.high <= t->earliest + r->resolution) {
        fail(r, SF_BEYOND_PAST, index);
        return;
    }
    t->segment += is_forward;
    note_break(r, r->segments.items[t->segment].order + 1);
    t->segment -= !is_forward;
}

static void cross(run *r, int32_t j)
{
    const int32_t past_gaps = j - routine_of(r)->gaps;
    if (j == r->slide || j == margin_count(r) - 1) {
        sf_end_slide(r, j == r->slide ? -1 : 1);
    } else if (past_gaps >= 0) {
        if (past_gaps % TAP_MARGINS == 2) fail(r, SF_NEGATIVE_DELAY, past_gaps / TAP_MARGINS);
        else move_tap(r, past_gaps / TAP_MARGINS, past_gaps % TAP_MARGINS);
    } else if (!is_trigger(r, j)) {
        const double side = is_tied(r, j) ? 0 : sides_of(r)[j];
        const double from = side != 0 ? side : value_of(r, j) > 0 ? -1 : 1;
        r->gaps[j].ties[0] = r->gaps[j].ties[1] = 0;
        if (kind_of(r, j) != SF_CAP) sf_cross_switch(r, j, from);
        else sides_of(r)[j] = -from, note_break(r, SF_BEND);
    }
}

/* A jump may have taken a tap to another segment. Returns whether one moved. */
static bool review_taps(run *r)
{
    bool moved = false;
    EACH(index, routine_of(r)->taps) {
        tap *t = r->taps + index;
        if (!routine_of(r)->tap_list[index].varies) continue;
        const segment *all = r->segments.items;
        const int64_t before = t->segment;
        /* One that lands on a break reads what came before, except as the first run starts. */
        const double slack = r->steps || r->task->mesh->continues ? r->resolution : -r->resolution;
        const moment time = later(r->now, -larger(t->delay, 0));
        while (t->segment + 1 < (int64_t)r->segments.count &&
               since(time, all[t->segment + 1].start) > slack)
            t->segment++;
        while (t->segment && since(all[t->segment].start, time) > r->resolution) t->segment--;
        if (t->segment != before) moved = true, note_break(r, SF_KINK);
        if (isfinite(t->delay)) t->longest = larger(t->delay, t->longest);
    }
    return moved;
}

/* Switches that a jump left on the wrong side change over. Returns whether there were any. */
static bool review_switches(run *r)
{
    bool changed = false;
    EACH(j, routine_of(r)->gaps) {
        const double value = value_of(r, j), side = sides_of(r)[j];
        if (is_trigger(r, j) || j == r->slide || is_tied(r, j)) continue;
        if (!((side != 0 ? -side * value : fabs(value)) > r->leeways[j])) continue;
        sides_of(r)[j] = sign_of(value);
        r->gaps[j].offset = 0, r->gaps[j].events++, changed = true;
        note_break(r, kind_of(r, j) == SF_CAP ? SF_BEND : SF_KINK);
    }
    return changed;
}

/* Arm the triggers that are below zero, and return the trains of those that a jump took past it. */
static uint32_t review_triggers(run *r)
{
    uint32_t trains = 0;
    EACH(j, routine_of(r)->gaps) {
        double *side = sides_of(r) + j;
        if (!is_trigger(r, j) || is_tied(r, j)) continue;
        /* An earlier run may have ended just as it was due. */
        const double least =
            *side == 0 && r->task->mesh->continues ? r->leeways[j] : -r->leeways[j];
        if (value_of(r, j) < least) *side = -1;
        else if (*side < 0 && value_of(r, j) > r->leeways[j]) trains |= pull_trigger(r, j);
        else if (*side == 0) *side = 1;
    }
    return trains;
}

static void hold_at(run *r, double segment_time)
{
    r->registers[routine_of(r)->at.time + 1] = segment_time;
    sf_execute(r, SF_HOLD);
}

static void aim_at_next_stop(run *r)
{
    const moment end = {r->task->mesh->end, 0};
    const bool is_earlier = r->agenda.count && since(end, r->agenda.items->time) > r->resolution;
    r->stop = is_earlier ? r->agenda.items->time : end;
}

/* Each change may call for others, until everything agrees with the state. */
static void review(run *r, double slide_marks[2])
{
    for (int round = 0; goes_on(r); round++) {
        uint32_t trains = 0;
        sf_look_at_gaps(r);
        if (!review_taps(r) && !review_switches(r) &&
            !(r->slide >= 0 && sf_review_slide(r, slide_marks)) && !(trains = review_triggers(r)))
            return;
        sf_fire(r, trains);
        if (round == MOST_ROUNDS) fail(r, trains ? SF_PILE_UP : SF_CHATTER, -1);
    }
}

void sf_handle_events(run *r)
{
    double slide_marks[2] = {0, 0};
    uint32_t trains = 0;
    if (!r->steps) {
        hold_at(r, r->now.high + r->resolution);
        /* A gap that read sides which are not yet set could take a wrong one, and rest there. */
        *ignores_sides_of(r) = 1, review(r, slide_marks), *ignores_sides_of(r) = 0;
        if (sf_starts_in_slide(r)) trains = triggers_at_start(r);
    } else if (routine_of(r)->watches) {
        sf_look_at_gaps(r);
        const bool slid = r->slide >= 0;
        if (r->located >= 0) cross(r, r->located);
        trains = triggers_reached(r);
        if (r->slide >= 0 && !slid) trains |= triggers_on_slide(r);
    }
    if (r->slide >= 0) sf_look_at_gaps(r), sf_mark_slide(r, slide_marks);
    sf_fire(r, trains | sf_take_due(r));
    aim_at_next_stop(r);
    hold_at(r, r->now.high + since(r->stop, r->now) / 2);
    if (routine_of(r)->watches) review(r, slide_marks);
    /* A slide follows its level, and so has the level's own kinks. */
    if (r->slide >= 0 && r->order > SF_KINK && (is_lagged(r, r->slide) || r->order < SF_SMOOTH))
        r->order--;
    sf_add_break(r, r->order);
    sf_take_due(r); /* the echoes of delays that are as good as zero */
    aim_at_next_stop(r);
}
