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
/* Less will do where the rate has followed the susceptibles in a straight line, to this share. */
static const double CAUTION_IF_LINEAR = 1.1, LINEAR = 1e-3;
/* A fall that slows by less than this share a span may owe that to longer steps. */
static const double BRAKING = 1e-4;
/* A level that changes by less than this share a span would outlast thousands of runs. */
static const double LEVEL = 2e-5;
/* A stay of fixed length never empties exactly: it keeps up to this many tol of its peak. But
 * an endemic level can be as low as the stay over a lifetime, so no more than this share counts. */
static const double RESIDUE = 4, MOST_RESIDUE = 1e-4;
/* Susceptibles that vary by this share are being used up, so the infection limits itself. */
static const double STIRRED = 3e-3;
/* A change by this share of a compartment's largest size is of no account. */
static const double SLIGHT = 1e-3;
/* Below this share of the largest compartment, another's effect may not show yet. */
static const double RARE = 1e-2;
/* A cycle that neither grows nor fades covers this share of its range in every span. */
static const double EVENLY = 0.95;
/* Between the early and the late spans: the share of its range by which a compartment that recurs
 * may shift, and the share of their height that peaks must keep. Uneven ones vary by chance. */
static const double RECURRING = 0.3, KEPT = 0.95, KEPT_IF_UNEVEN = 0.5, KEPT_OFF_SEASON = 0.99;
/* In a damped swing the troughs rise at least this share as much as the peaks fall. */
static const double SYMMETRIC = 0.8;

/* Unlike fmax and fmin, these are no calls. With a NaN they give b. */
static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }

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
    return larger(at(t->most, span, row), -at(t->least, span, row));
}

/* Over the early (0) or the late (1) two spans. */
static double top(const sf_trend *t, int half, size_t row)
{
    return larger(at(t->most, 2 * half, row), at(t->most, 2 * half + 1, row));
}

static double bottom(const sf_trend *t, int half, size_t row)
{
    return smaller(at(t->least, 2 * half, row), at(t->least, 2 * half + 1, row));
}

static double range(const sf_trend *t, size_t row)
{
    return larger(top(t, 0, row), top(t, 1, row)) - smaller(bottom(t, 0, row), bottom(t, 1, row));
}

/* ---- The other compartments ---- */

/* The first of them, or the infection's row if it has only itself to limit it. */
static size_t susceptibles(const sf_trend *t)
{
    size_t i = 0;
    while (i < infection_row(t) && !is_background(t, i)) i++;
    return i;
}

static bool is_stirred(const sf_trend *t)
{
    size_t i = susceptibles(t);
    return i == infection_row(t) || top(t, 1, i) - bottom(t, 1, i) > STIRRED * top(t, 1, i);
}

/* Whether each covers much the same values early and late. A steady drift shifts by half the range.
 */
static bool background_recurs(const sf_trend *t)
{
    for (size_t i = 0; i < infection_row(t); i++) {
        double shift = (top(t, 1, i) + bottom(t, 1, i) - top(t, 0, i) - bottom(t, 0, i)) / 2;
        if (is_background(t, i) &&
            !(fabs(shift) <= RECURRING * range(t, i) + SLIGHT * at(t->scale, 0, i)))
            return false;
    }
    return true;
}

static bool swings_evenly(const sf_trend *t, size_t i)
{
    for (int span = 0; span < SF_SPANS; span++)
        if (!(at(t->most, span, i) - at(t->least, span, i) > EVENLY * range(t, i))) return false;
    return true;
}

/* Whether it invades, rising ever faster while still below `rare`; or runs out, losing an ever
 * larger share as a stock does. */
static bool is_unchecked(const sf_trend *t, size_t i, double rare)
{
    double gains[LAST], losses[LAST];
    for (int span = 0; span < LAST; span++) {
        double from = at(t->last, span, i), to = at(t->last, span + 1, i);
        double covered = at(t->most, span + 1, i) - at(t->least, span + 1, i);
        if (!(fabs(to - from) > larger(LEVEL * fabs(to), EVENLY * covered))) return false;
        gains[span] = to - from, losses[span] = from / to - 1;
    }
    if (gains[0] > 0)
        return gains[0] < gains[1] && gains[1] < gains[2] && height(t, LAST, i) < rare;
    double earlier = losses[1] - losses[0], later = losses[2] - losses[1];
    return losses[0] > 0 && earlier > losses[0] * losses[0] / 2 && later > earlier;
}

/* Such a compartment may have had no effect yet, behind a cap or while it is rare. */
static bool has_hidden_trend(const sf_trend *t)
{
    if (!t->has_spans) return false;
    double largest = 0;
    for (size_t i = 0; i < infection_row(t); i++)
        if (has_role(t, i, SF_DRIVER)) largest = larger(height(t, LAST, i), largest);
    for (size_t i = 0; i < infection_row(t); i++)
        if (is_background(t, i) && is_unchecked(t, i, RARE * largest)) return true;
    return false;
}

/* What the background still has in it, from four evenly spaced marks, or the last three. */
typedef struct {
    double changes; /* how many more like its largest, for the compartment with the most */
    double ratio;   /* of the susceptibles' last change to the one before, if they relax purely */
    bool is_gathering; /* one is rising ever faster, so nothing says where it will end */
    bool is_receding;  /* the susceptibles fall, and will go on falling */
} outlook;

/* Changes that fade with the infection can hide a steady one, such as births, so that part is
 * extrapolated on its own. */
static void foresee(outlook *o, const sf_trend *t, sf_table marks, int first, size_t i)
{
    double earlier = at(marks, 2, i) - at(marks, 1, i), later = at(marks, 3, i) - at(marks, 2, i);
    double oldest = first ? 0 : at(marks, 1, i) - at(marks, 0, i);
    double largest = larger(fabs(oldest), larger(fabs(earlier), fabs(later)));
    if (larger(fabs(earlier), fabs(later)) <= ROUNDING * fabs(at(marks, 2, i))) return;
    o->is_gathering |= oldest < earlier && 0 < earlier && (1 + LINEAR) * earlier < later;
    double ratio = first ? later / earlier : (later - earlier) / (earlier - oldest);
    double steady = later, fading = 0;
    if (fabs(ratio) < 1) {
        steady = first ? 0 : later + (later - earlier) * ratio / (1 - ratio);
        fading = fabs(later - steady) * smaller(fabs(ratio) / (1 - ratio), ENDLESS);
    }
    o->changes = larger((fading + ENDLESS * fabs(steady)) / largest, o->changes);
    if (i != susceptibles(t) || first) return;
    o->is_receding =
        oldest < 0 && earlier < 0 && later < 0 && ratio < 1 && steady <= -LEVEL * later;
    if (ENDLESS * fabs(steady) < fading) o->ratio = later / earlier;
}

/* ---- Extinction ---- */

/* Whether it would still fall once the rest of the state has stopped drifting. This is what tells
 * a trough, with susceptibles building up, from a decay. */
static bool keeps_falling(const double heights[SF_SPANS], int first, outlook o, double share)
{
    double earlier = log(heights[2] / heights[1]), later = log(heights[3] / heights[2]);
    double change = later - earlier,
           before = first ? change : earlier - log(heights[1] / heights[0]);
    if (o.is_gathering || !(earlier < 0 && later < 0)) return false;
    /* A fall that brakes ever harder is nearing a floor, such as imported cases make. */
    if (0 < before && before < change && change > -BRAKING * later) return false;
    /* An infection too small to matter cannot be why the susceptibles recede. */
    if (o.is_receding && share < VISIBLE && change < 0) return true;
    bool is_linear =
        o.ratio > 0 && fabs(change - o.ratio * before) < LINEAR * fabs(change - before);
    double to_come = larger(fabs(change), larger(fabs(change), fabs(before)) * o.changes);
    /* The heights lag the marks by up to two spans. */
    return is_linear ? later + CAUTION_IF_LINEAR * (to_come + 2 * fabs(change)) < 0
                     : later + CAUTION * to_come < 0;
}

static double residue(const sf_trend *t, size_t row)
{
    for (size_t i = 0; i < infection_row(t); i++)
        if (has_role(t, i, SF_TIMED))
            return smaller(RESIDUE * t->tol, MOST_RESIDUE) * at(t->scale, 0, row);
    return 0;
}

/* All that is left is the solver's own error, and it does not grow. */
static bool is_spent(const sf_trend *t)
{
    for (size_t i = 0; i < infection_row(t); i++) {
        if (!has_role(t, i, SF_CARRIER)) continue;
        double last = height(t, LAST, i);
        if (!(last <= residue(t, i) && last <= (1 + SLIGHT) * height(t, LAST - 1, i))) return false;
    }
    for (size_t i = 0; i < infection_row(t); i++)
        if (is_background(t, i) && range(t, i) > LEVEL * at(t->scale, 0, i) && !swings_evenly(t, i))
            return false;
    return true;
}

/* Each strain and each stage must fall by itself: a total can fall while its successor grows. */
static sf_doubt doubt_of_extinction(const sf_trend *t)
{
    const size_t infection = infection_row(t);
    if (is_spent(t)) return SF_NO_DOUBT;
    for (size_t i = 0; i < infection; i++)
        if (has_role(t, i, SF_CARRIER) &&
            height(t, LAST, i) > larger(height(t, LAST - 1, i), SF_UNDERFLOW))
            return SF_GROWING;
    /* Susceptibles that swing as ever while the infection falls have a cycle of their own. */
    if (t->upturns > 0 && !t->is_off_season && is_stirred(t) && !swings_evenly(t, susceptibles(t)))
        return SF_SWINGING;
    double last = height(t, LAST, infection);
    outlook ahead = {0};
    if (!(last < SMALL && last < height(t, 0, infection) / 3)) return SF_FALLING;
    if (fabs(at(t->final, 0, infection)) > last) return SF_GROWING;
    for (size_t i = 0; i < infection; i++)
        if (is_background(t, i) && !swings_evenly(t, i)) foresee(&ahead, t, t->last, 0, i);
    for (size_t i = 0; i < infection; i++) {
        double heights[SF_SPANS];
        if (!has_role(t, i, SF_CARRIER)) continue;
        for (int span = 0; span < SF_SPANS; span++) heights[span] = height(t, span, i);
        if (heights[LAST] > SF_UNDERFLOW && !keeps_falling(heights, 0, ahead, last))
            return SF_TROUGH;
    }
    return SF_NO_DOUBT;
}

/* Whether it has a cycle of its own, and was in that range when the infection was last seen. */
static bool was_on_its_cycle(const sf_trend *t, size_t i)
{
    if (!t->has_spans || !swings_evenly(t, i)) return false;
    double then = at(t->fading, LAST, i), slack = (1 - EVENLY) * range(t, i);
    return bottom(t, 1, i) - slack <= then && then <= top(t, 1, i) + slack;
}

sf_verdict sf_judge_underflow(const sf_trend *t)
{
    const size_t infection = infection_row(t);
    double heights[SF_SPANS];
    outlook ahead = {0};
    if (has_hidden_trend(t)) return (sf_verdict){SF_UNDECIDED, SF_CHANGING};
    int first = SF_SPANS;
    while (first && at(t->fading, first - 1, infection) > 0) first--;
    /* If nothing else has moved since the infection was last seen, it fell under today's terms. */
    bool is_still = first < SF_SPANS;
    for (size_t i = 0; i < infection; i++) {
        if (!is_background(t, i)) continue;
        if (first <= 1 && was_on_its_cycle(t, i)) {
            is_still = false;
            continue;
        }
        double moved = fabs(at(t->final, 0, i) - at(t->fading, LAST, i));
        is_still = is_still && moved <= LEVEL * at(t->scale, 0, i);
        if (first <= 1) foresee(&ahead, t, t->fading, first, i);
    }
    for (int span = 0; span < SF_SPANS; span++) heights[span] = at(t->fading, span, infection);
    if (is_still || (first <= 1 && keeps_falling(heights, first, ahead, heights[0])))
        return (sf_verdict){SF_EXTINCT, SF_NO_DOUBT};
    return (sf_verdict){SF_UNDECIDED, SF_UNDERFLOWED};
}

/* ---- Persistence ---- */

static bool has_levelled(const sf_trend *t)
{
    const size_t row = infection_row(t);
    /* This spares most members the logarithms. */
    if (fabs(at(t->last, LAST, row) / at(t->last, LAST - 1, row) - 1) > 2 * SLIGHT) return false;
    double growth[LAST], largest = 0;
    for (int span = 0; span < LAST; span++) {
        growth[span] = log(at(t->last, span + 1, row) / at(t->last, span, row));
        if (!(fabs(growth[span]) <= largest)) largest = fabs(growth[span]);
    }
    /* Changes at the level of the solver's error, after far larger ones. */
    if (largest < smaller(LEVEL, 10 * t->tol) && largest < log(t->swing) / 100) return true;
    if (larger(fabs(growth[1]), fabs(growth[2])) < 10 * ROUNDING) return true;
    if (!(fabs(growth[2]) < SLIGHT && fabs(growth[2]) < 0.7 * largest)) return false;
    /* A slow decay can hide under a fading transient: extrapolate the growth to its limit. */
    double ratio = (growth[2] - growth[1]) / (growth[1] - growth[0]);
    return ratio < 0.9 && fabs(growth[2] + (growth[2] - growth[1]) * ratio / (1 - ratio)) < LEVEL;
}

/* Deaths without births can hide under the swings of each compartment, but not in their total. */
static bool is_dwindling(const sf_trend *t)
{
    double totals[SF_SPANS] = {0};
    for (int span = 0; span < SF_SPANS; span++)
        for (size_t i = 0; i < infection_row(t); i++)
            if (has_role(t, i, SF_DRIVER)) totals[span] += at(t->last, span, i);
    double earliest = totals[0] - totals[1], latest = totals[LAST - 1] - totals[LAST];
    double middle = totals[1] - totals[2];
    /* Marks that fall on a cycle at shifting phases lose unevenly, and lower no peak. */
    return earliest > 0 && middle > earliest / 2 && latest > middle / 2 && latest < 2 * earliest &&
           latest > LEVEL * totals[LAST] &&
           top(t, 1, infection_row(t)) < top(t, 0, infection_row(t));
}

/* Peaks and troughs both sink in every span, as when the hosts impose swings on a slow decay. */
static bool is_sinking(const sf_trend *t)
{
    const size_t row = infection_row(t);
    for (int span = 0; span < LAST; span++)
        if (!(at(t->most, span + 1, row) < (1 - LEVEL) * at(t->most, span, row) &&
              at(t->least, span + 1, row) < (1 - LEVEL) * at(t->least, span, row)))
            return false;
    return true;
}

/* Swings that die down about a level which they keep, and which the susceptibles share in. */
static bool spirals_in(const sf_trend *t)
{
    const size_t row = infection_row(t), i = susceptibles(t);
    double sinking = log(top(t, 0, row) / top(t, 1, row));
    double lifting = log(bottom(t, 1, row) / bottom(t, 0, row));
    double swing = log(top(t, 1, row) / bottom(t, 1, row));
    bool is_shared = top(t, 1, i) - bottom(t, 1, i) > SLIGHT * swing * top(t, 1, i);
    return is_shared && sinking > 0 && lifting > SYMMETRIC * sinking && lifting < 2 * sinking &&
           swing < 1;
}

/* A dying infection turns up too, at each echo of a delay. But it leaves the susceptibles alone,
 * and each of its peaks is lower than the last. */
static bool keeps_returning(const sf_trend *t)
{
    const size_t row = infection_row(t);
    if (t->upturns < 3 || !background_recurs(t) || is_sinking(t)) return false;
    double kept = top(t, 1, row) / top(t, 0, row), floor = bottom(t, 1, row) / bottom(t, 0, row);
    if (fabs(kept - 1) < 2 * SLIGHT && fabs(floor - 1) < 10 * SLIGHT) return true;
    if (is_dwindling(t)) return false;
    if (spirals_in(t)) return true;
    bool is_uneven = t->higher_peaks >= 2 && t->lower_peaks >= 2 && !t->is_off_season;
    double least_kept = is_uneven ? KEPT_IF_UNEVEN : t->is_off_season ? KEPT_OFF_SEASON : KEPT;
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

static sf_verdict unless_hidden_trend(const sf_trend *t, sf_outcome outcome)
{
    if (has_hidden_trend(t)) return (sf_verdict){SF_UNDECIDED, SF_CHANGING};
    return (sf_verdict){outcome, SF_NO_DOUBT};
}

sf_verdict sf_judge_trend(const sf_trend *t)
{
    sf_doubt doubt = doubt_of_extinction(t);
    if (doubt == SF_NO_DOUBT) return unless_hidden_trend(t, SF_EXTINCT);
    if (is_real(t, top(t, 1, infection_row(t))) && (has_levelled(t) || keeps_returning(t)))
        return unless_hidden_trend(t, SF_PERSISTENT);
    return (sf_verdict){SF_UNDECIDED, t->upturns > 1 ? SF_SWINGING : doubt};
}
