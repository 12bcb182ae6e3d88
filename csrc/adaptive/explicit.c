/* A step of Dormand and Prince's pair of orders 5 and 4, with Shampine's polynomial. */
#include "run.h"

/* Where a delay is shorter than the step, the stages are repeated until the polynomial that they
 * read changes by less than this share of the error allowed. */
static const double AGREED = 0.25;
enum { MOST_PASSES = 8 };

/* `stages` gets the whole increment, the third to the sixth rates, and the sixth state. */
INLINE void find_stages(run *r, double *stages)
{
    const int32_t n = routine_of(r)->unknowns;
    const double h = r->h, *restrict y = r->y, *k1 = r->k;
    double *restrict x = r->registers, *k2 = stages, *k3 = k2 + n, *k4 = k3 + n, *k5 = k4 + n;
    double *k6 = k5 + n, *sixth = k6 + n;
    /* The newest rate comes last, so that the rest of each sum need not wait for it. */
    EACH(i, n) x[i] = y[i] + h * 0.2 * k1[i];
    sf_find_rates(r, 0.2 * h, k2);
    EACH(i, n) x[i] = y[i] + h * (3.0 / 40) * k1[i] + h * (9.0 / 40) * k2[i];
    sf_find_rates(r, 0.3 * h, k3);
    EACH(i, n) x[i] = y[i] + h * (44.0 / 45 * k1[i] - 56.0 / 15 * k2[i]) + h * (32.0 / 9) * k3[i];
    sf_find_rates(r, 0.8 * h, k4);
    EACH(i, n)
        x[i] = y[i] +
               h * (19372.0 / 6561 * k1[i] - 25360.0 / 2187 * k2[i] + 64448.0 / 6561 * k3[i]) -
               h * (212.0 / 729) * k4[i];
    sf_find_rates(r, 8.0 / 9 * h, k5);
    EACH(i, n)
        sixth[i] = x[i] = y[i] +
                          h * (9017.0 / 3168 * k1[i] - 355.0 / 33 * k2[i] + 46732.0 / 5247 * k3[i] +
                               49.0 / 176 * k4[i]) -
                          h * (5103.0 / 18656) * k5[i];
    sf_find_rates(r, h, k6);
    EACH(i, n) {
        /* Kept apart from y, so that the polynomial's slope has its digits on a tiny step. */
        k2[i] = h * (35.0 / 384 * k1[i] + 500.0 / 1113 * k3[i] + 125.0 / 192 * k4[i] -
                     2187.0 / 6784 * k5[i]) +
                h * (11.0 / 84) * k6[i];
        r->next_y[i] = x[i] = y[i] + k2[i];
    }
    sf_find_rates(r, h, r->next_k);
}

/* Returns by how much it changed, as a share of the error allowed. */
INLINE double fit_quartic(run *r, const double *stages)
{
    const int32_t n = routine_of(r)->unknowns;
    const double h = r->h, *k1 = r->k, *rise = stages, *k3 = rise + n, *k4 = k3 + n;
    const double *k5 = k4 + n, *k6 = k5 + n, *k7 = r->next_k;
    double change = 0;
    EACH(i, n) {
        double *p = r->polynomial + i * TERMS;
        const double before[] = {r->reads_itself ? value_at(p, 0.5) : 0,
                                 r->reads_itself ? value_at(p, 1) : 0};
        const double first = h * k1[i] - rise[i], last = rise[i] - h * k7[i] - first;
        p[0] = r->y[i], p[1] = h * k1[i];
        p[4] = h * (-12715105075.0 / 11282082432 * k1[i] + 87487479700.0 / 32700410799 * k3[i] -
                    10690763975.0 / 1880347072 * k4[i] + 701980252875.0 / 199316789632 * k5[i] -
                    1453857185.0 / 822651844 * k6[i] + 69997945.0 / 29380423 * k7[i]);
        p[2] = last - first + p[4], p[3] = -last - 2 * p[4];
        if (!r->reads_itself) continue;
        double moved = larger(fabs(value_at(p, 0.5) - before[0]), fabs(value_at(p, 1) - before[1]));
        change = larger(moved * r->weights[i], change);
    }
    return change;
}

INLINE double find_error(const run *r, const double *stages)
{
    const int32_t n = routine_of(r)->unknowns;
    const double *k3 = stages + n, *k4 = k3 + n, *k5 = k4 + n, *k6 = k5 + n;
    double worst = 0, check = 0;
    EACH(i, n) {
        double error = 71.0 / 57600 * r->k[i] - 71.0 / 16695 * k3[i] + 71.0 / 1920 * k4[i] -
                       17253.0 / 339200 * k5[i] + 22.0 / 525 * k6[i] - r->next_k[i] / 40;
        r->errors[i] = error + 0 * r->next_y[i];
        worst = larger(fabs(r->h * error) * r->weights[i], worst), check += 0 * r->errors[i];
    }
    return smaller(worst, 1e300) + check;
}

/* The last two stages are at one time, so their difference shows the largest eigenvalue. */
INLINE double find_eigenvalue(const run *r, const double *stages)
{
    const double *k6 = stages + 4 * routine_of(r)->unknowns, *sixth = k6 + routine_of(r)->unknowns;
    double above = 0, below = 0;
    EACH(i, routine_of(r)->compartments) {
        above += fabs(r->next_k[i] - k6[i]) * r->weights[i];
        below += fabs(r->next_y[i] - sixth[i]) * r->weights[i];
    }
    return below > 0 ? above / below : 0;
}

double sf_attempt_explicit(run *r)
{
    double stages[6 * routine_of(r)->unknowns], last_change = INFINITY;
    if (routine_of(r)->taps) sf_guess_polynomial(r);
    for (int pass = 1;; pass++) {
        r->reads_itself = false, r->passes = pass;
        find_stages(r, stages);
        sf_weigh(r, r->next_y);
        const double change = fit_quartic(r, stages), error = find_error(r, stages);
        const bool is_hopeless = pass > 1 && error > 1 + 2 * change;
        if (change <= AGREED || isnan(error) || is_hopeless) {
            r->eigenvalue = find_eigenvalue(r, stages);
            return error;
        }
        if (pass == MOST_PASSES || change > last_change) return INFINITY;
        last_change = change;
    }
}
