/* The two workloads for deSolve's dede. Its parameters are theta and the past's amplitude. */
#include <R.h>
#include <R_ext/Rdynload.h>
#include <math.h>

static double parameters[2];
static void (*lagvalue)(double, int *, int, double *);

void initialise(void (*receive)(int *, double *))
{
    int count = 2;
    receive(&count, parameters);
    lagvalue = (void (*)(double, int *, int, double *))R_GetCCallable("deSolve", "lagvalue");
}

void figure_2(int *n, double *t, double *y, double *rates, double *out, int *ip)
{
    int recovered = 3;
    double old, infected = 0.6 * y[0] * y[2];
    if (*t <= 4) old = parameters[1] * (1 + sin(2 * M_PI * *t));
    else lagvalue(*t - 4, &recovered, 1, &old);
    double waned = 0.1 * exp(-0.8) * old;
    rates[0] = 1 - 0.2 * y[0] - infected + waned;
    rates[1] = infected - 0.3 * y[1];
    rates[2] = 0.1 * y[1] - 0.5 * y[2];
    rates[3] = 0.1 * y[2] - 0.2 * y[3] - waned;
}

void measles(int *n, double *t, double *y, double *rates, double *out, int *ip)
{
    const double latency = 8.0 / 365;
    int which[2] = {0, 2};
    double old[2], matured = parameters[1], infected = 1250 * y[0] * y[2];
    if (*t > latency) lagvalue(*t - latency, which, 2, old), matured = 1250 * old[0] * old[1];
    matured *= exp(-0.02 * latency);
    rates[0] = 0.02 - 0.02 * y[0] - infected;
    rates[1] = infected - matured - 0.02 * y[1];
    rates[2] = matured - 73.02 * y[2];
    rates[3] = 73 * y[2] - 0.02 * y[3];
}

void vaccinate(int *n, double *t, double *y)
{
    y[3] += parameters[0] * y[0];
    y[0] *= 1 - parameters[0];
}
