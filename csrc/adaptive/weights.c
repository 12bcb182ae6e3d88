/* How large an error each unknown is allowed on a step. */
#include "run.h"

/* What starts empty grows like a high power of t, which no step follows to a share of itself. So
 * until it is well above this share of its like, errors count against that. */
static const double SEED = 1e-15, WELL_ABOVE = 1e3;
/* At first, the uninfected count as used up below this share of their peak. If they come back from
 * there the twin differs, and later attempts follow them down to the second share. */
static const double USED_UP_AT_FIRST = 1e-18, USED_UP = 1e-40;
/* The rounding error of a rate, as a share of its terms. */
static const double NOISE = 8 * DBL_EPSILON;
/* An integral is read over about this share of its length at the least. */
static const double WINDOW = 0.125;

void sf_begin_weights(run *r)
{
    const int32_t count = routine_of(r)->compartments;
    double largest[2] = {0, 0}; /* of all, and of the carriers */
    const double used_up = r->is_first_attempt ? USED_UP_AT_FIRST : USED_UP;
    bool has_drivers = false;
    EACH(i, count) {
        EACH(k, 1 + plays(r, i, SF_CARRIER)) largest[k] = larger(fabs(r->y[i]), largest[k]);
        has_drivers |= plays(r, i, SF_DRIVER);
    }
    EACH(i, routine_of(r)->unknowns) {
        r->peaks[i] = r->noise[i] = r->noise_sums[i] = r->floors[i] = r->seeds[i] = 0;
        r->damping[i] = 1;
        if (i >= count) continue;
        const double like = largest[plays(r, i, SF_CARRIER) && largest[1] > 0];
        /* Only what may grow again from very little needs its digits while it is small. */
        const bool follows = has_drivers ? !plays(r, i, SF_DRIVER) : plays(r, i, SF_COUNTER);
        r->floor_shares[i] = follows ? 1 : has_drivers && !plays(r, i, SF_CARRIER) ? used_up : 0;
        r->seeds[i] = r->y[i] != 0 ? 0 : smaller(SEED * (like > 0 ? like : 1), r->largest_seeds[i]);
    }
    r->largest_peak = 0, r->is_noisy = false;
}

void sf_follow_sizes(run *r)
{
    EACH(i, routine_of(r)->compartments) {
        const double size = fabs(r->y[i]);
        r->peaks[i] = larger(size, r->peaks[i]), r->largest_peak = larger(size, r->largest_peak);
        if (size > WELL_ABOVE * r->seeds[i]) r->seeds[i] = 0;
        if (r->fired && size == 0 && r->seeds[i] == 0) r->seeds[i] = SEED * r->peaks[i];
        r->floors[i] = r->seeds[i] + r->floor_shares[i] * r->peaks[i];
    }
}

/* A difference of flows that cancel is all rounding, and no step is short enough for that. */
void sf_find_noise(run *r)
{
    load_now(r, true, false);
    sf_execute(r, SF_FIND_FLOWS);
    r->is_noisy = false;
    EACH(i, routine_of(r)->unknowns) {
        const double noise = NOISE * r->h * rates_of(r)[i] * r->damping[i];
        const double size = larger(fabs(r->y[i]), r->h * fabs(r->k[i])) + r->floors[i];
        const bool matters = noise > r->tol * size / 100;
        r->noise[i] = matters ? smaller(noise, r->tol * larger(r->largest_peak, 1)) : 0;
        r->is_noisy |= matters;
    }
}

void sf_weigh(run *r, const double *end)
{
    const int32_t count = routine_of(r)->compartments;
    EACH(i, routine_of(r)->unknowns) {
        double size = larger(fabs(r->y[i]), fabs(end[i])) + r->floors[i];
        if (i >= count) size *= larger(WINDOW * smaller(r->shortest_integral, 1e100) / r->h, 1);
        r->weights[i] = 1 / (r->tol * size + r->noise[i] + 1e-300);
    }
}
