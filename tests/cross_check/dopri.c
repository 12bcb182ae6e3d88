/* Dormand and Prince's adaptive 5(4) pair, by the method of steps, with a constant past.
 * It is in C only because thousands of long runs would take SciPy days. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { MOST = 24, DELAYS = 2, KEPT = 1 << 16 };

typedef struct {
    void (*rates)(double t, const double *y, double old[DELAYS][MOST], const double *p, double *k);
    void (*pulse)(double *y, const double *p);
    long size, stop_count, time_count;
    const double *parameters, *delays, *past, *start, *seed;
    const double *is_infected, *is_infectious;
    const double *stops, *events; /* at a stop, 1 fires the pulse and 2 adds the seed */
    const double *times;
    double rtol, longest_step;
    double *values, *heights, *scales; /* at the times; the infection's top before each; the tops */
} problem;

typedef struct {
    double t, h, c[5][MOST];
} piece;

static const double C[7] = {0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
static const double A[7][6] = {{0},
                               {1. / 5},
                               {3. / 40, 9. / 40},
                               {44. / 45, -56. / 15, 32. / 9},
                               {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
                               {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
                               {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double ERROR[7] = {71. / 57600,      0,         -71. / 16695, 71. / 1920,
                                -17253. / 339200, 22. / 525, -1. / 40};
static const double DENSE[7] = {-12715105075. / 11282082432,  0,
                                87487479700. / 32700410799,   -10690763975. / 1880347072,
                                701980252875. / 199316789632, -1453857185. / 822651844,
                                69997945. / 29380423};

static void interpolate(const piece *p, long size, double t, double *y)
{
    double u = (t - p->t) / p->h, v = 1 - u;
    for (long i = 0; i < size; i++)
        y[i] = p->c[0][i] + u * (p->c[1][i] + v * (p->c[2][i] + u * (p->c[3][i] + v * p->c[4][i])));
}

/* `inside` is near t, and picks the side of a jump. */
static void recall(const problem *q, const piece *pieces, long count, double t, double inside,
                   long *cursor, double *y)
{
    if (inside <= 0 || !count) {
        memcpy(y, q->past, (size_t)q->size * sizeof *y);
        return;
    }
    while (*cursor + 1 < count && pieces[(*cursor + 1) % KEPT].t <= inside) ++*cursor;
    while (*cursor && pieces[*cursor % KEPT].t > inside) --*cursor;
    interpolate(&pieces[*cursor % KEPT], q->size, t, y);
}

/* Returns the steps taken, or -1 if it gave up. */
long solve(const problem *q)
{
    static piece pieces[KEPT];
    const long n = q->size;
    double y[MOST], x[MOST], k[7][MOST], old[DELAYS][MOST], t = 0, wanted = q->longest_step / 1e3;
    long count = 0, due = 0, cursors[DELAYS] = {0}, tries = 0;
    memcpy(y, q->start, (size_t)n * sizeof *y);
    for (long stop = 0; stop < q->stop_count; stop++) {
        while (t < q->stops[stop]) {
            double h = fmin(fmin(wanted, q->longest_step), q->stops[stop] - t), error = 0;
            for (int s = 0; s < 7; s++) {
                for (long i = 0; i < n; i++) {
                    double slope = 0;
                    for (int j = 0; j < s; j++) slope += A[s][j] * k[j][i];
                    x[i] = y[i] + h * slope;
                }
                double now = t + C[s] * h,
                       lean = copysign(fmin(h / 4, 1e-13 * now + 1e-9 * h), 0.5 - C[s]);
                for (int d = 0; d < DELAYS; d++)
                    if (q->delays[d] > 0)
                        recall(q, pieces, count, now - q->delays[d], now - q->delays[d] + lean,
                               &cursors[d], old[d]);
                q->rates(now, x, old, q->parameters, k[s]);
            }
            double infected = 0, infectious = 0;
            for (long i = 0; i < n; i++)
                infected += q->is_infected[i] * fabs(x[i]),
                    infectious += q->is_infectious[i] * x[i];
            for (long i = 0; i < n; i++) {
                double estimate = 0,
                       floor = q->is_infected[i] ? 1e-9 * infected : 1e-2 * q->scales[i];
                for (int s = 0; s < 7; s++) estimate += h * ERROR[s] * k[s][i];
                double size = fmax(fabs(y[i]), fabs(x[i])) + floor + 1e-280;
                if (!(fabs(estimate) / (q->rtol * size) <= error))
                    error = fabs(estimate) / (q->rtol * size);
            }
            if (++tries > 3000000) return -1;
            double factor =
                error < 1e300 ? fmin(5, fmax(0.2, 0.85 * pow(error + 1e-30, -0.2))) : 0.2;
            if (!(error <= 1) && h > 1e-9 * q->longest_step + 1e-14 * t) {
                wanted = h * factor;
                continue;
            }
            if (h < q->stops[stop] - t)
                wanted = fmax(h * factor, 1e-9 * q->longest_step + 1e-14 * t);
            piece *p = &pieces[count++ % KEPT];
            p->t = t, p->h = h;
            for (long i = 0; i < n; i++) {
                double rise = x[i] - y[i], bend = h * k[0][i] - rise, rest = 0;
                for (int s = 0; s < 7; s++) rest += h * DENSE[s] * k[s][i];
                p->c[0][i] = y[i], p->c[1][i] = rise, p->c[2][i] = bend;
                p->c[3][i] = rise - h * k[6][i] - bend, p->c[4][i] = rest;
                q->scales[i] = fmax(q->scales[i], fmax(fabs(y[i]), fabs(x[i])));
                y[i] = fabs(x[i]) < 1e-300 ? 0 : x[i];
            }
            t = h < q->stops[stop] - t ? t + h : q->stops[stop];
            for (; due < q->time_count && q->times[due] <= t * (1 + 1e-14); due++)
                interpolate(p, n, q->times[due], q->values + due * n);
            if (due < q->time_count) q->heights[due] = fmax(q->heights[due], infectious);
        }
        if ((int)q->events[stop] & 1) q->pulse(y, q->parameters);
        for (long i = 0; i < n && (int)q->events[stop] & 2; i++) y[i] += q->seed[i];
    }
    return count;
}
