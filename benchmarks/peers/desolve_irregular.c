/* The three irregular workloads for deSolve. Each one's parameter is the contact rate. */
#include <R.h>
#include <R_ext/Rdynload.h>
#include <math.h>

static double parameters[3]; /* then the past's S and I */
static void (*lagvalue)(double, int *, int, double *);

void initialise(void (*receive)(int *, double *))
{
    int count = 3;
    receive(&count, parameters);
    lagvalue = (void (*)(double, int *, int, double *))R_GetCCallable("deSolve", "lagvalue");
}

void triggered(int *n, double *t, double *y, double *rates, double *out, int *ip)
{
    double infected = parameters[0] * y[0] * y[1], waned = y[2] / 180;
    rates[0] = waned - infected;
    rates[1] = infected - 0.1 * y[1];
    rates[2] = 0.1 * y[1] - waned;
}

void level(int *n, double *t, double *y, int *count, double *gaps, double *out, int *ip)
{
    gaps[0] = y[1] - 0.005;
}

/* Roots have no direction there, and the event is also tried at the start. */
void vaccinate(int *n, double *t, double *y)
{
    if (*t == 0 || parameters[0] * y[0] <= 0.1) return;
    y[2] += 0.5 * y[0];
    y[0] *= 0.5;
}

void delayed(int *n, double *t, double *y, double *rates, double *out, int *ip)
{
    int infectious = 1;
    double old = parameters[2], then = *t - 2 - 200 * y[1];
    if (then > 0) lagvalue(then, &infectious, 1, &old);
    double infected = parameters[0] * y[0] * y[1] / (1 + 100 * old), waned = y[2] / 60;
    rates[0] = waned - infected;
    rates[1] = infected - 0.1 * y[1];
    rates[2] = 0.1 * y[1] - waned;
}

static double shedding(double t) { return 1e4 * (1 + 0.5 * sin(2 * M_PI * t / 365)); }

void stiff(int *n, double *t, double *y, double *rates, double *out, int *ip)
{
    double infected = parameters[0] * y[0] * y[3], waned = y[2] / 180;
    rates[0] = waned - infected;
    rates[1] = infected - 0.1 * y[1];
    rates[2] = 0.1 * y[1] - waned;
    rates[3] = shedding(*t) * y[1] - 1e4 * y[3];
}

/* By columns. */
void stiff_jacobian(int *n, double *t, double *y, int *lower, int *upper, double *j, int *rows,
                    double *out, int *ip)
{
    const int r = *rows;
    j[1] = parameters[0] * y[3], j[0] = -j[1];
    j[r + 1] = -0.1, j[r + 2] = 0.1, j[r + 3] = shedding(*t);
    j[2 * r] = 1.0 / 180, j[2 * r + 2] = -1.0 / 180;
    j[3 * r + 1] = parameters[0] * y[0], j[3 * r] = -j[3 * r + 1], j[3 * r + 3] = -1e4;
}
