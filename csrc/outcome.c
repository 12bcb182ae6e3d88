#include "outcome.h"

#include <math.h>

enum { LAST = SF_SPANS - 1 };

/* Infections, as shares of the population: small enough to be dying, and large enough to count. */
static const double SMALL = 1e-4, VISIBLE = 1e-12;
static const double ROUNDING = 1e-12;
/* A drift that does not slow is taken to last so many spans: some thousands of runs. */
static const double ENDLESS = 3e4;
/* A fall must survive this many times the change that is still to come in its rate. */
static const double CAUTION = 3;
/* A level that changes by less than this share a span would outlast thousands of runs. */
static const double LEVEL = 2e-5;
/* A stay of fixed length never empties exactly: it keeps up to this many tol of its peak. */
static const double RESIDUE = 4;
/* Susceptibles that vary by this share are being used up, so the infection limits itself. */
static const double STIRRED = 3e-3;
/* A change by this share of a compartment's largest size is of no account. */
static const double SLIGHT = 1e-3;

static double at(sf_table table, int span, size_t row)
{
    return table.data[((size_t)span * table.rows + row) * table.stride];
}

static size_t infection_row(const sf_trend *t) { return t->last.rows - 1; }

static bool has_role(const sf_trend *t, size_t i, int role) { return t->program->roles[i] & role; }

/* A compartment that holds no infection, but on which it depends. */
static bool is_background(const sf_trend *t, size_t i)
{
    return has_role(t, i, SF_DRIVER) && !has_role(t, i, SF_CARRIER);
}

static double height(const sf_trend *t, int span, size_t row)
{
    return fmax(at(t->most, span, row), -at(t->least, span, row));
}

/* Over the early (0) or the late (1) two spans. */
static double top(const sf_trend *t, int half, size_t row)
{
    return fmax(at(t->most, 2 * half, row), at(t->most, 2 * half + 1, row));
}

static double bottom(const sf_trend *t, int half, size_t row)
{
    return fmin(at(t->least, 2 * half, row), at(t->least, 2 * half + 1, row));
}

static double range(const sf_trend *t, size_t row)
{
    return fmax(top(t, 0, row), top(t, 1, row)) - fmin(bottom(t, 0, row), bottom(t, 1, row));
}

/* ---- The other compartments ---- */

static bool is_stirred(const sf_trend *t)
{
    for (size_t i = 0; i < infection_row(t); i++)
        if (is_background(t, i)) return top(t, 1, i) - bottom(t, 1, i) > STIRRED * top(t, 1, i);
    return true; /* the infection has only itself to limit it */
}

/* Whether each covers much the same values early and late. A steady drift shifts by half the range.
 */
static bool background_recurs(const sf_trend *t)
{
    for (size_t i = 0; i < infection_row(t); i++) {
        double shift = (top(t, 1, i) + bottom(t, 1, i) - top(t, 0, i) - bottom(t, 0, i)) / 2;
        if (is_background(t, i) &&
            !(fabs(shift) <= 0.3 * range(t, i) + SLIGHT * at(t->scale, 0, i)))
            return false;
    }
    return true;
}

static bool swings_evenly(const sf_trend *t, size_t i)
{
    for (int span = 0; span < SF_SPANS; span++)
        if (!(at(t->most, span, i) - at(t->least, span, i) > 0.95 * range(t, i))) return false;
    return true;
}

/* How many more changes like its largest the compartment has in it. Changes that fade with the
 * infection can hide a steady one, such as births, so that part is extrapolated on its own. */
static double changes_to_come(sf_table marks, int first, size_t i)
{
    double earlier = at(marks, 2, i) - at(marks, 1, i), later = at(marks, 3, i) - at(marks, 2, i);
    double oldest = first ? 0 : at(marks, 1, i) - at(marks, 0, i);
    double largest = fmax(fabs(oldest), fmax(fabs(earlier), fabs(later)));
    if (fmax(fabs(earlier), fabs(later)) <= ROUNDING * fabs(at(marks, 2, i))) return 0;
    double ratio = first ? later / earlier : (later - earlier) / (earlier - oldest);
    if (!(fabs(ratio) < 1)) return ENDLESS * fabs(later) / largest;
    double steady = first ? 0 : later + (later - earlier) * ratio / (1 - ratio);
    double fading = fabs(later - steady) * fmin(fabs(ratio) / (1 - ratio), ENDLESS);
    return (fading + ENDLESS * fabs(steady)) / largest;
}

/* ---- Extinction ---- */

/* Whether it would still fall once the rest of the state has stopped drifting. This is what tells
 * a trough, with susceptibles building up, from a decay. */
static bool keeps_falling(const double heights[SF_SPANS], int first, double drift)
{
    double earlier = log(heights[2] / heights[1]), later = log(heights[3] / heights[2]);
    double change = fabs(later - earlier);
    double largest = first ? change : fmax(change, fabs(earlier - log(heights[1] / heights[0])));
    return earlier < 0 && later + CAUTION * fmax(change, largest * drift) < 0;
}

static double residue(const sf_trend *t, size_t row)
{
    for (size_t i = 0; i < infection_row(t); i++)
        if (has_role(t, i, SF_TIMED)) return RESIDUE * t->tol * at(t->scale, 0, row);
    return 0;
}

/* All that is left is the solver's own error, and it does not grow. */
static bool is_spent(const sf_trend *t)
{
    for (size_t i = 0; i < infection_row(t); i++) {
        double last = height(t, LAST, i);
        if (has_role(t, i, SF_CARRIER) &&
            !(last <= residue(t, i) && last <= (1 + SLIGHT) * height(t, LAST - 1, i)))
            return false;
        if (is_background(t, i) && range(t, i) > LEVEL * at(t->scale, 0, i) && !swings_evenly(t, i))
            return false;
    }
    return true;
}

/* Each strain and each stage must fall by itself: a total can fall while its successor grows. */
static sf_doubt doubt_of_extinction(const sf_trend *t)
{
    const size_t infection = infection_row(t);
    if (is_spent(t)) return SF_NO_DOUBT;
    double drift = 0;
    for (size_t i = 0; i < infection; i++)
        if (is_background(t, i) && !swings_evenly(t, i))
            drift = fmax(drift, changes_to_come(t->last, 0, i));
    sf_doubt doubt = SF_NO_DOUBT;
    for (size_t i = 0; i < infection; i++) {
        double heights[SF_SPANS];
        if (!has_role(t, i, SF_CARRIER)) continue;
        for (int span = 0; span < SF_SPANS; span++) heights[span] = height(t, span, i);
        if (heights[LAST] > fmax(heights[LAST - 1], SF_UNDERFLOW)) return SF_GROWING;
        if (heights[LAST] > SF_UNDERFLOW && !keeps_falling(heights, 0, drift)) doubt = SF_TROUGH;
    }
    double last = height(t, LAST, infection);
    if (t->upturns > 0 && !t->is_off_season && is_stirred(t)) return SF_SWINGING;
    if (!(last < SMALL && last < height(t, 0, infection) / 3)) return SF_FALLING;
    return fabs(at(t->final, 0, infection)) <= last ? doubt : SF_GROWING;
}

sf_verdict sf_judge_underflow(const sf_trend *t)
{
    const size_t infection = infection_row(t);
    double heights[SF_SPANS], drift = 0;
    int first = SF_SPANS;
    while (first && at(t->fading, first - 1, infection) > 0) first--;
    /* If nothing else has moved since the infection was last seen, it fell under today's terms. */
    bool is_still = first < SF_SPANS;
    for (size_t i = 0; i < infection; i++) {
        if (!is_background(t, i)) continue;
        double moved = fabs(at(t->final, 0, i) - at(t->fading, LAST, i));
        is_still = is_still && moved <= LEVEL * at(t->scale, 0, i);
        if (first <= 1) drift = fmax(drift, changes_to_come(t->fading, first, i));
    }
    for (int span = 0; span < SF_SPANS; span++) heights[span] = at(t->fading, span, infection);
    if (is_still || (first <= 1 && keeps_falling(heights, first, drift)))
        return (sf_verdict){SF_EXTINCT, SF_NO_DOUBT};
    return (sf_verdict){SF_UNDECIDED, SF_UNDERFLOWED};
}

/* ---- Persistence ---- */

static bool has_levelled(const sf_trend *t)
{
    double growth[LAST], largest = 0;
    for (int span = 0; span < LAST; span++) {
        size_t row = infection_row(t);
        growth[span] = log(at(t->last, span + 1, row) / at(t->last, span, row));
        if (!(fabs(growth[span]) <= largest)) largest = fabs(growth[span]);
    }
    /* Changes at the level of the solver's error, after far larger ones. */
    if (largest < fmin(LEVEL, 10 * t->tol) && largest < log(t->swing) / 100) return true;
    if (fmax(fabs(growth[1]), fabs(growth[2])) < 10 * ROUNDING) return true;
    if (!(fabs(growth[2]) < SLIGHT && fabs(growth[2]) < 0.7 * largest)) return false;
    /* A slow decay can hide under a fading transient: extrapolate the growth to its limit. */
    double ratio = (growth[2] - growth[1]) / (growth[1] - growth[0]);
    return ratio < 0.9 && fabs(growth[2] + (growth[2] - growth[1]) * ratio / (1 - ratio)) < LEVEL;
}

/* A dying infection turns up too, at each echo of a delay. But it leaves the susceptibles alone,
 * and each of its peaks is lower than the last. */
static bool keeps_returning(const sf_trend *t)
{
    const size_t row = infection_row(t);
    double kept = top(t, 1, row) / top(t, 0, row), floor = bottom(t, 1, row) / bottom(t, 0, row);
    if (t->upturns < 3 || !background_recurs(t)) return false;
    if (fabs(kept - 1) < 2 * SLIGHT && fabs(floor - 1) < 10 * SLIGHT) return true;
    bool is_uneven = t->higher_peaks >= 2 && t->lower_peaks >= 2 && !t->is_off_season;
    double least_kept = is_uneven ? 0.5 : t->is_off_season ? 0.99 : 0.95;
    return is_stirred(t) && kept >= least_kept && kept <= 1 / (least_kept * least_kept);
}

static bool is_real(const sf_trend *t, double size)
{
    return size > VISIBLE && size > residue(t, infection_row(t)) &&
           at(t->final, 0, infection_row(t)) > 0;
}

sf_verdict sf_judge_steady(const sf_trend *t, double size)
{
    if (size <= residue(t, infection_row(t))) return (sf_verdict){SF_EXTINCT, SF_NO_DOUBT};
    return is_real(t, size) ? (sf_verdict){SF_PERSISTENT, SF_NO_DOUBT}
                            : (sf_verdict){SF_UNDECIDED, SF_FALLING};
}

sf_verdict sf_judge_trend(const sf_trend *t)
{
    sf_doubt doubt = doubt_of_extinction(t);
    if (doubt == SF_NO_DOUBT) return (sf_verdict){SF_EXTINCT, doubt};
    if (is_real(t, top(t, 1, infection_row(t))) && (has_levelled(t) || keeps_returning(t)))
        return (sf_verdict){SF_PERSISTENT, SF_NO_DOUBT};
    return (sf_verdict){SF_UNDECIDED, t->upturns > 1 ? SF_SWINGING : doubt};
}
