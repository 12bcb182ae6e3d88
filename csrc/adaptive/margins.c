/* Find the first event on a step. The margins are: one for each gap; for each tap, the time left
 * before and after it in its segment, and its delay; and last the far side's hold on a slide. */
#include "run.h"

/* A delay that only touches zero, or the start of the past, may pass it by so many tol. */
static const double TOUCHING = 4;
/* Two switches are one surface while they agree within this many times the steps' tolerance. */
static const double SAME_SURFACE = 1e3;
static const double FAR = 1e300;
/* An event is foreseen up to so many steps ahead, if Newton's method settles to this share. */
static const double FORESIGHT = 2.5, SETTLED = 0.02;
enum { TRIES_TO_FORESEE = 3 };
/* A search splits a step in four at most so often, and takes at most so many more samples. */
enum { DEEPEST = 16, MOST_SAMPLES = 600, MOST_TRIES = 200 };

static void find_tap_margins(const run *r, int32_t index, double offset, double *margins)
{
    const tap *t = r->taps + index;
    margins[0] = margins[1] = margins[2] = FAR;
    if (!routine_of(r)->tap_list[index].varies) return;
    const segment *home = r->segments.items + t->segment;
    const moment time = {r->now.high - larger(t->delay, 0), r->now.low + offset};
    const double room = TOUCHING * r->task->job->tol * t->longest;
    margins[0] = smaller(since(time, home->start),
                         smaller(since(time, (moment){larger(t->earliest, -FAR), 0}) + room, FAR));
    if (t->segment + 1 < (int64_t)r->segments.count) margins[1] = since(home[1].start, time);
    margins[2] = t->delay + room;
}

INLINE void find_margins(run *r, double share, double *margins)
{
    const sf_routine *routine = routine_of(r);
    const double offset = share * r->h;
    const bool slides = r->slide >= 0, reads_itself = r->reads_itself;
    if (share == 0 || share == 1)
        copy(r->registers, share != 0 ? r->next_y : r->y, routine_of(r)->unknowns);
    else
        EACH(i, routine_of(r)->unknowns)
            r->registers[i] = value_at(r->polynomial + i * TERMS, share);
    sf_load_time(r, offset, routine->margins_read_past || slides, slides);
    r->reads_itself = reads_itself;
    if (slides) sf_find_drifts(r, SF_FIND_DRIFTS, NULL, NULL);
    if (routine->gaps) sf_execute(r, SF_FIND_GAPS);
    EACH(j, routine->gaps) {
        const double value = gaps_of(r)[j] - r->gaps[j].offset, side = sides_of(r)[j];
        if (is_tied(r, j)) margins[j] = -off_zero(r, j, gaps_of(r)[j]);
        else margins[j] = side != 0 ? side * value : -fabs(value);
        if (slides && is_tied(r, j) && is_trigger(r, j)) margins[j] += sf_slide_doubt(r, j);
    }
    EACH(t, routine->taps)
        find_tap_margins(r, t, offset, margins + routine->gaps + TAP_MARGINS * t);
    if (slides) margins[r->slide] = r->drifts[0];
    margins[margin_count(r) - 1] = slides ? -r->drifts[1] : FAR;
}

void sf_find_margins(run *r, double share, double *margins) { find_margins(r, share, margins); }

/* At the point that was last loaded. */
void sf_find_leeways(run *r)
{
    const int32_t gaps = routine_of(r)->gaps;
    if (gaps) sf_execute(r, SF_FIND_GAP_SIZES);
    const double wandering = WANDERING * (r->task->mesh->end - r->task->mesh->start);
    EACH(j, gaps) {
        const double size = sizes_of(r)[j];
        r->leeways[j] = !is_led(r, j)
                            ? size * ROUNDING
                            : size * SAME_SURFACE * r->tol + wandering * r->gaps[j].fastest;
    }
    for (int32_t j = gaps; j < margin_count(r); j++) r->leeways[j] = r->resolution / 4;
    if (r->slide >= 0)
        r->leeways[r->slide] = r->leeways[margin_count(r) - 1] =
            ROUNDING * (fabs(r->drifts[0]) + fabs(r->drifts[1]));
}

typedef struct {
    run *r;
    int32_t margin, samples;
    double leeway;
} search;

/* Negative once the event is past. */
static double clearance(search *s, double share)
{
    double *row = s->r->margins + SAMPLES * margin_count(s->r);
    sf_find_margins(s->r, share, row);
    s->samples++;
    return row[s->margin] + s->leeway;
}

/* The secant method, with a halving if it strays or is slow. It ends just past the zero. */
static double locate(search *s, double from, double before, double to, double after)
{
    const double band = larger(s->leeway, ROUNDING * (before - after));
    double older = from, older_miss = before + band / 2, newer = to, newer_miss = after + band / 2;
    for (int tries = 1; tries < MOST_TRIES && after < -band; tries++) {
        double share = newer + (older - newer) * newer_miss / (newer_miss - older_miss);
        if (!(share > from && share < to) || (tries > 8 && tries % 2)) share = (from + to) / 2;
        if (to - from <= DBL_EPSILON * larger(to, DBL_EPSILON)) break;
        const double value = clearance(s, share);
        if (value < 0) to = share, after = value;
        else from = share;
        older = newer, older_miss = newer_miss, newer = share, newer_miss = value + band / 2;
    }
    return to;
}

/* Between two samples, a margin is taken to sag at most twice as much as their second differences
 * show. It cannot turn where they differ by more than this. */
INLINE double sag_of(const double v[SAMPLES])
{
    double least = INFINITY, most = -INFINITY;
    EACH(k, SAMPLES - 2) {
        const double second = v[k] - 2 * v[k + 1] + v[k + 2];
        least = smaller(second, least), most = larger(second, most);
    }
    return larger(most, 0) + (most - least);
}

INLINE bool only_falls(const double v[SAMPLES])
{
    const double sag = sag_of(v);
    EACH(k, SAMPLES - 1)
        if (!(v[k] - v[k + 1] > sag)) return false;
    return true;
}

/* The first zero among evenly spaced samples, or 2. A part where the sag could matter is searched
 * in turn. So a crossing and return is found however brief it is. */
static double scan(search *s, double from, double width, const double v[SAMPLES], int depth)
{
    const double sag = sag_of(v), part = width / (SAMPLES - 1);
    EACH(k, SAMPLES - 1) {
        const double rise = v[k + 1] - v[k], start = from + k * part;
        const bool may_turn = fabs(rise) < sag && depth < DEEPEST && s->samples < MOST_SAMPLES;
        if (may_turn && (v[k + 1] < 0 || v[k] < (sag - rise) / 4 * ((sag - rise) / sag))) {
            double inner[SAMPLES] = {v[k], [SAMPLES - 1] = v[k + 1]};
            for (int i = 1; i < SAMPLES - 1; i++)
                inner[i] = clearance(s, start + part * i / (SAMPLES - 1));
            const double found = scan(s, start, part, inner, depth + 1);
            if (found <= 1) return found;
        } else if (v[k + 1] < 0) {
            return locate(s, start, larger(v[k], 0), start + part, v[k + 1]);
        }
    }
    return 2;
}

/* How many steps after the last of some falling samples their quartic reaches zero, or infinity. */
static double steps_to_zero(const double v[SAMPLES])
{
    if (v[4] > FORESIGHT * (SAMPLES - 1) * (v[3] - v[4])) return INFINITY;
    const double first = v[4] - v[3], second = first - (v[3] - v[2]);
    const double third = second - (v[3] - 2 * v[2] + v[1]);
    const double fourth = third - (v[3] - 3 * (v[2] - v[1]) - v[0]);
    const double p[TERMS] = {v[4], first + second / 2 + third * (1.0 / 3) + fourth / 4,
                             (second + third) / 2 + fourth * (11.0 / 24),
                             third * (1.0 / 6) + fourth / 4, fourth * (1.0 / 24)};
    double x = -p[0] / p[1], change = 0;
    EACH(tries, TRIES_TO_FORESEE) x -= change = value_at(p, x) / slope_at(p, x);
    return fabs(change) < SETTLED * x ? x / (SAMPLES - 1) : INFINITY;
}

static bool is_far(const run *r, int32_t j)
{
    const double *m = r->margins + j;
    const double a = m[0], b = m[2 * margin_count(r)], c = m[4 * margin_count(r)];
    const double least = smaller(a, smaller(b, c));
    return least >= 2 * (larger(a, larger(b, c)) - least);
}

INLINE bool is_spent(const run *r, int32_t j)
{
    return j < routine_of(r)->gaps && is_trigger(r, j) && sides_of(r)[j] > 0 && !is_tied(r, j);
}

/* From the end of a whole step to the start of the next. Arming a trigger changes no rates, so one
 * that fell steadily through its level did not have to cut the step. */
void sf_carry_margins(run *r)
{
    copy(r->margins, r->margins + (SAMPLES - 1) * margin_count(r), margin_count(r));
    EACH(j, routine_of(r)->gaps)
        if (is_spent(r, j) && r->margins[j] < -r->leeways[j])
            sides_of(r)[j] = -1, r->margins[j] *= -1;
}

/* The margins at the step's ends are known. Sets `located` and `until_event`, and returns the share
 * of the step before the event. */
double sf_find_event(run *r)
{
    const int32_t count = margin_count(r);
    double first = 1;
    bool is_sampled = false;
    r->until_event = INFINITY;
    find_margins(r, 0.5, r->margins + 2 * count);
    EACH(j, count) {
        if (is_far(r, j)) continue;
        if (!is_sampled) {
            sf_find_leeways(r);
            find_margins(r, 0.25, r->margins + count);
            find_margins(r, 0.75, r->margins + 3 * count);
            is_sampled = true;
        }
        search s = {r, j, 0, r->leeways[j]};
        double values[SAMPLES];
        EACH(k, SAMPLES) values[k] = r->margins[k * count + j] + s.leeway;
        values[0] = larger(0, values[0]);
        const bool falls = only_falls(values);
        if (falls && is_spent(r, j)) continue; /* see sf_carry_margins */
        if (falls && values[SAMPLES - 1] > 0) {
            if (j < routine_of(r)->gaps)
                r->until_event = smaller(r->h * steps_to_zero(values), r->until_event);
            continue;
        }
        const double share = scan(&s, 0, 1, values, 0);
        if (share < first || (share == 1 && r->located < 0)) first = share, r->located = j;
    }
    return first;
}
