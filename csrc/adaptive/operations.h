/* What each instruction means, for the tape and for compiled code alike. */
#ifndef SF_ADAPTIVE_OPERATIONS_H
#define SF_ADAPTIVE_OPERATIONS_H

#include "../sines.h"
#include "../tables.h"
#include "run.h"

/* Or the cosine. The library's sets the rounding mode, which holds up all the work around it. */
static inline double sine(double x, bool is_cosine)
{
    if (!(fabs(x) < SF_LARGEST_ANGLE)) return is_cosine ? cos(x) : sin(x);
    const double halves = (x * SF_INVERSE_PI + 0.5 * is_cosine + SF_ROUNDER) - SF_ROUNDER;
    EACH(part, 4) x -= (2 * halves - is_cosine) * SF_QUARTER_TURN[part];
    const double *c = SF_SINE_SERIES, u = x * x, v = u * u;
    const double low = c[0] + u * c[1] + v * (c[2] + u * c[3]);
    const double high = c[4] + u * c[5] + v * (c[6] + u * c[7]);
    const double value = x + x * u * (low + v * v * high);
    /* Rounding past 1 would leave sqrt(1 + cos t) undefined. */
    return (1 - 2 * ((int32_t)halves & 1)) * larger(smaller(value, 1), -1);
}

INLINE double operate(const double *tables, sf_opcode op, double a, double b, double c, double d)
{
    switch (op) {
    case SF_COPY: return a;
    case SF_ADD: return a + b;
    case SF_SUB: return a - b;
    case SF_MUL: return a * b;
    case SF_DIV: return a / b;
    case SF_NEG: return -a;
    case SF_MULADD: return a * b + c;
    case SF_MULSUB: return a * b - c;
    case SF_SUBMUL: return c - a * b;
    case SF_MIN: return a < b || a != a ? a : b;
    case SF_MAX: return a > b || a != a ? a : b;
    case SF_BELOW: return a < b ? c : d;
    case SF_POW: return pow(a, b);
    case SF_EXP: return exp(a);
    case SF_LOG: return log(a);
    case SF_SQRT: return sqrt(a);
    case SF_SIN: return sine(a, 0);
    case SF_COS: return sine(a, 1);
    case SF_TANH: return tanh(a);
    case SF_FLOOR: return floor(a);
    case SF_LOOKUP: return sf_look_up(tables + (size_t)b, a);
    }
    return NAN;
}

#endif
