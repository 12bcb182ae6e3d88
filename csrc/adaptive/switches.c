/* What happens on a switch's surface: the solution crosses it, or slides along it. */
#include "run.h"

/* A gap has parted from a slide if it drifts by this share of what the sides differ by. */
static const double PARTED = 0.01;
/* A trigger is on a slide's level while within this many times the slide's own error of it. */
static const double SLIDE_ERRORS = 2;
/* It has then been off the level for up to this many times its value over its speed. */
static const double AT_A_TANGENT = 4;
/* An earlier run may have left a slide off its level by this share of its error and its terms. */
static const double LEFT_OFF = 0.25;
/* A switch that acts through another compartment, as on infection through the exposed, is crossed
 * ever faster. Its average takes over once the ripple about that is well within tol; or, since tol
 * would take millions of crossings, after so many if the ripple is at least small. */
enum { FEW_CROSSINGS = 8, MANY_CROSSINGS = 2000 };
static const double RIPPLE_WITHIN_TOL = 0.25, SMALL_RIPPLE = 1e-3;

/* Rounding stops the crossings from slowing at last, and they then vary by less than this. */
static const double NO_FASTER = 1.003;

/* Gap j's first or second derivative below and above its surface, and the rates there if wanted. */
static void try_sides(run *r, int32_t j, int32_t section, double found[2], double *rates)
{
    EACH(above, 2) {
        sf_set_side(r, j, above ? 1 : -1);
        sf_find_drifts(r, section, r->spare,
                       rates ? rates + above * routine_of(r)->unknowns : NULL);
        found[above] = r->spare[j];
    }
}

static bool attracts(const double drifts[2]) { return drifts[0] > 0 && drifts[1] < 0; }

static void untie(run *r)
{
    EACH(k, routine_of(r)->gaps) r->gaps[k].ties[0] = r->gaps[k].ties[1] = 0;
}

/* Of gap j, and of those that it leads. */
static void note_crossing(run *r, int32_t j)
{
    const bool leads = r->slide < 0 || j == r->slide;
    EACH(k, routine_of(r)->gaps) r->gaps[k].events += k == j || (leads && is_led(r, k));
    note_break(r, SF_KINK);
}

static bool is_at_zero(const run *r, int32_t k)
{
    return kind_of(r, k) != SF_CAP && off_zero(r, k, r->values[k]) <= TOGETHER * r->sizes[k];
}

/* The sides that the other gaps at zero have on this side of gap j. Returns its drift. */
static double find_ties(run *r, int32_t j, bool above)
{
    const double side = sides_of(r)[j] = above ? 1 : -1;
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
    EACH(k, routine_of(r)->gaps) {
        if (k == j || !is_at_zero(r, k)) continue;
        r->gaps[k].ties[above] = side * sign_of(r->spare[k]) * sign_of(r->spare[j]);
        r->gaps[k].fastest = larger(fabs(r->spare[k]), r->gaps[k].fastest);
    }
    return r->spare[j];
}

/* One surface may be written in two ways, as I > c N and I / N > c. Beyond an edge, a gap may also
 * turn back or be flat. Returns the way that gap j is going. */
static double tie_alike(run *r, int32_t j)
{
    const int32_t count = routine_of(r)->gaps;
    const bool above = sides_of(r)[j] > 0;
    const double drift = find_ties(r, j, above);
    double held[count + 1], beyond = 0;
    EACH(k, count) r->gaps[k].ties[!above] = -r->gaps[k].ties[above];
    if (!is_edge(r, j)) return drift;
    copy(held, sides_of(r), count);
    /* Inner edges come first, and each shows the sides of those around it. */
    EACH(k, count) {
        if (k != j && !(is_edge(r, k) && is_tied(r, k))) continue;
        sides_of(r)[k] = r->gaps[k].ties[!above];
        beyond = find_ties(r, j, !above);
    }
    copy(sides_of(r), held, count);
    return drift + beyond;
}

/* A gap such as max(I - c, 0) or |I - c| does not pass through zero, so its drifts cannot show
 * whether the solution slides. Those of a gap that bends there would mix the sides in the wrong
 * shares. So an edge leads in its place, unless it has been crossed and left a plain gap behind. */
static int32_t tie_to_leader(run *r, int32_t j, double *from)
{
    /* The step ended just past the surface. At a level of 0 no terms show how little that is. */
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
    const double late = r->values[j] / r->spare[j];
    EACH(k, routine_of(r)->gaps)
        if (fabs(r->values[k] - late * r->spare[k]) <= TOGETHER * r->sizes[k]) r->values[k] = 0;
    EACH(k, j) {
        if (!is_edge(r, k) || !is_at_zero(r, k)) continue;
        const double side = sides_of(r)[k], drift = tie_alike(r, k), *ties = r->gaps[j].ties;
        if (ties[0] != -ties[1] || (is_tied(r, j) && side * drift <= 0))
            return *from = drift > 0 ? -1 : 1, k;
        untie(r);
    }
    tie_alike(r, j);
    return j;
}

static void begin_slide(run *r, int32_t j, int32_t order)
{
    if (r->slide >= 0) fail(r, SF_TWO_SURFACES, j);
    EACH(k, routine_of(r)->gaps)
        if ((k == j || is_tied(r, k)) && kind_of(r, k) == SF_REPEATED_SWITCH)
            fail(r, SF_REPEATED_SLIDE, k);
    r->slide = j, r->slide_order = order;
}

void sf_end_slide(run *r, double side)
{
    sf_set_side(r, r->slide, side);
    sf_look_at_gaps(r); /* one may have been flat on the other side */
    /* A little on the side that it leaves to, since it does so at a tangent. */
    EACH(k, routine_of(r)->gaps) {
        const double own = k == r->slide ? side : r->gaps[k].ties[side > 0];
        if (own != 0) r->gaps[k].offset = r->values[k] - own * r->tol / 100 * r->sizes[k];
    }
    note_crossing(r, r->slide);
    untie(r);
    r->gaps[r->slide].dwindling = 0;
    r->slide = -1;
}

/* Move the state to the middle of its ripple, where the gap stands still; or only measure that. */
static double centre(run *r, int32_t j, bool moves)
{
    double bends[2], *rates = r->stages, ripple = 0;
    load_now(r, true, true);
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
    const double speed = r->spare[j];
    try_sides(r, j, SF_FIND_BENDS, bends, rates);
    if (!attracts(bends)) return INFINITY;
    EACH(i, routine_of(r)->compartments) {
        const double move =
            speed * (rates[routine_of(r)->unknowns + i] - rates[i]) / (bends[0] - bends[1]);
        ripple = larger(fabs(move) / (r->peaks[i] + 1e-300), ripple);
        if (moves) r->y[i] += move;
    }
    return ripple;
}

static bool averages_chatter(run *r, int32_t j, double speed)
{
    gap *g = r->gaps + j;
    const double interval = r->now.high - g->last_time;
    const bool is_slower = speed < g->speeds[1];
    g->dwindling = speed < NO_FASTER * g->speeds[1] ? g->dwindling + 1 : floor(g->dwindling / 2);
    g->speeds[1] = g->speeds[0], g->speeds[0] = speed, g->last_time = r->now.high;
    if (g->dwindling < FEW_CROSSINGS || r->slide >= 0 || is_lagged(r, j) ||
        kind_of(r, j) == SF_REPEATED_SWITCH ||
        r->task->mesh->end - r->now.high < MANY_CROSSINGS * interval)
        return false;
    const double ripple = centre(r, j, false), tol = is_slower ? r->task->job->tol : 0;
    if (ripple > RIPPLE_WITHIN_TOL * tol &&
        (g->dwindling < MANY_CROSSINGS || ripple > SMALL_RIPPLE))
        return false;
    centre(r, j, true), centre(r, j, true);
    r->ripple = larger(ripple, r->ripple);
    return true;
}

/* The solution has reached the surface from that side. */
void sf_cross_switch(run *r, int32_t j, double from)
{
    double drifts[2];
    load_now(r, true, true);
    sides_of(r)[j] = from;
    if (r->slide < 0) j = tie_to_leader(r, j, &from);
    try_sides(r, j, SF_FIND_DRIFTS, drifts, NULL);
    const bool is_indirect = fabs(drifts[0] - drifts[1]) <= TOGETHER * fabs(drifts[0]);
    if (attracts(drifts)) begin_slide(r, j, 1);
    else if (is_indirect && averages_chatter(r, j, fabs(drifts[0]))) begin_slide(r, j, 2);
    sf_set_side(r, j, -from);
    note_crossing(r, j);
    if (r->slide < 0) untie(r);
}

/* Tries each switch as if it had just been reached, and keeps a slide that is on its level. */
bool sf_starts_in_slide(run *r)
{
    const sf_task *task = r->task;
    const int32_t count = routine_of(r)->gaps;
    const double error = task->mesh->continues ? larger(task->earlier_error, task->job->tol) : 0;
    double held[count + 1];
    copy(held, sides_of(r), count);
    EACH(j, goes_on(r) ? count : 0) {
        if (kind_of(r, j) >= SF_CAP) continue;
        const double value = r->values[j], size = r->sizes[j];
        sides_of(r)[j] = value > 0 ? 1 : -1;
        load_now(r, true, true);
        sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
        if (fabs(value) <=
            (ROUNDING + LEFT_OFF * error) * size + instant_of(r) * fabs(r->spare[j])) {
            sf_cross_switch(r, j, sides_of(r)[j]);
            if (r->slide >= 0 && !r->cause) return true;
            /* A pulse at the start may yet avert a slide that cannot be followed. */
            r->slide = r->culprit = -1, r->cause = SF_NO_CAUSE, untie(r);
        }
        copy(sides_of(r), held, count);
        sf_look_at_gaps(r);
    }
    return false;
}

/* How far the slide's error may put gap j off zero. The drifts and the gaps have been found. */
double sf_slide_doubt(run *r, int32_t j)
{
    sf_execute(r, SF_FIND_GAP_SIZES);
    const double error = fabs(gaps_of(r)[r->slide]) + DBL_EPSILON * sizes_of(r)[r->slide];
    double own = 0;
    EACH(above, 2) {
        sf_set_side(r, r->slide, above ? 1 : -1);
        sf_execute(r, r->slide_order == 1 ? SF_FIND_DRIFTS : SF_FIND_BENDS);
        own += fabs(gaps_of(r)[j]);
    }
    sf_execute(r, SF_FIND_GAPS);
    return SLIDE_ERRORS * error * own / larger(fabs(r->drifts[0]) + fabs(r->drifts[1]), DBL_MIN);
}

/* A trigger has left the level by more than the doubt. At a tangent that takes a while. */
void sf_part_from_slide(run *r, int32_t j)
{
    r->gaps[j].ties[0] = r->gaps[j].ties[1] = 0;
    if (sides_of(r)[j] > 0 || r->values[j] < 0) return;
    load_now(r, true, true);
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
    const double late = AT_A_TANGENT * r->values[j] / fabs(r->spare[j]);
    const double share = late / (r->now.high - r->task->mesh->start);
    if (share < 1) r->lateness = larger(share, r->lateness); /* or else the value jumped */
}

/* Beyond a cap, as in `a & b`, a trigger may be back on the slide's level. If so, ties it. */
bool sf_joins_slide(run *r, int32_t j)
{
    if (r->slide < 0 || r->slide_order != 1 || is_tied(r, j)) return false;
    load_now(r, true, true);
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL); /* which leaves those above in the gaps */
    const double spread = (gaps_of(r)[j] - r->spare[j]) / (1 - r->share);
    if (!(fabs(r->spare[j]) < PARTED * fabs(spread))) return false;
    sf_execute(r, SF_FIND_GAPS);
    if (fabs(r->values[j]) > sf_slide_doubt(r, j)) return false;
    r->gaps[j].ties[0] = sign_of(spread), r->gaps[j].ties[1] = -sign_of(spread);
    return true;
}

/* The gap and its speed, which stay as they are while the slide lasts. */
void sf_mark_slide(run *r, double marks[2])
{
    load_now(r, true, true);
    sf_find_drifts(r, SF_FIND_DRIFTS, r->spare, NULL);
    marks[0] = r->values[r->slide], marks[1] = r->slide_order == 2 ? r->spare[r->slide] : 0;
}

/* After a jump. Returns whether it ended the slide. */
bool sf_review_slide(run *r, const double before[2])
{
    const int32_t j = r->slide;
    double after[2];
    sf_mark_slide(r, after);
    const double moved = after[0] - before[0], sped = after[1] - before[1];
    if (fabs(moved) > r->leeways[j]) {
        sf_end_slide(r, sign_of(moved));
        EACH(k, routine_of(r)->gaps) r->gaps[k].offset = 0;
        if (fabs(moved) <= fabs(before[0])) r->gaps[j].offset = before[0];
    } else if (fabs(sped) > TOGETHER * fabs(r->drifts[0] - r->drifts[1]) * r->proposal) {
        sf_end_slide(r, sign_of(sped));
    } else if (!attracts(r->drifts)) {
        sf_end_slide(r, r->drifts[1] >= 0 ? 1 : -1);
    }
    return r->slide < 0;
}
