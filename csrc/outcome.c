#include "outcome.h"

#include <math.h>

static const double ROUNDING = 1e-12;
static const double ENDLESS = 1e6;

/* How many more changes like the last one the drivers still have in them, if they go on slowing
 * as they did. This is what tells a trough, with susceptibles building up, from a decay. */
static double drift_to_come(const sf_program *program, const sf_marks *marks)
{
    size_t mark = (size_t)program->compartments * marks->stride;
    double most = 1;
    for (int32_t i = 0; i < program->compartments; i++) {
        if ((program->roles[i] & (SF_DRIVER | SF_INFECTIOUS)) != SF_DRIVER) continue;
        const double *x = marks->states + (size_t)i * marks->stride;
        double earlier = x[mark] - x[0], later = x[2 * mark] - x[mark];
        if (fabs(later) <= ROUNDING * fabs(x[mark]) || earlier * later <= 0) continue;
        double contraction = later / earlier;
        most =
            fmax(most, contraction < 1 ? fmin(contraction / (1 - contraction), ENDLESS) : ENDLESS);
    }
    return most;
}

bool sf_keeps_falling(const sf_program *program, const sf_marks *marks)
{
    double earlier = log(marks->infection[1] / marks->infection[0]);
    double later = log(marks->infection[2] / marks->infection[1]);
    return earlier < 0 && later + 3 * fabs(later - earlier) * drift_to_come(program, marks) < 0;
}

static bool has_levelled(const double *heights)
{
    double first = log(heights[1] / heights[0]), second = log(heights[2] / heights[1]);
    double last = log(heights[3] / heights[2]);
    if (fmax(fabs(second), fabs(last)) < 10 * ROUNDING) return true;
    if (!(fabs(last) < 1e-3 && fabs(last) < 0.7 * fmax(fabs(first), fabs(second)))) return false;
    /* A slow decay can hide under a fading transient: extrapolate the growth to its limit. */
    double contraction = (last - second) / (second - first);
    if (!(contraction < 0.9)) return fmax(fabs(first), fabs(second)) < 1e-7;
    return fabs(last + (last - second) * contraction / (1 - contraction)) < 1e-4;
}

static bool keeps_returning(const sf_trend *trend)
{
    const double *heights = trend->heights;
    double kept = fmax(heights[2], heights[3]) / fmax(heights[0], heights[1]);
    /* In a periodic system a dying infection falls from each period to the next, so many upturns
     * allow for outbreaks of uneven size. */
    return trend->outlasts_delays && ((trend->upturns >= 3 && kept >= 0.99) ||
                                      (trend->periodic && trend->upturns >= 8 && kept >= 0.5));
}

sf_outcome sf_judge(const sf_program *program, const sf_trend *trend)
{
    const double *heights = trend->heights;
    double last = heights[SF_SPANS - 1];
    if (last < SF_SMALL_INFECTION && fabs(trend->final) <= last && last < heights[0] / 3 &&
        (trend->upturns == 0 || !trend->periodic) && sf_keeps_falling(program, &trend->marks))
        return SF_EXTINCT;
    if (last > SF_VISIBLE_INFECTION && trend->final > 0 &&
        (has_levelled(heights) || keeps_returning(trend)))
        return SF_PERSISTENT;
    return SF_UNDECIDED;
}
