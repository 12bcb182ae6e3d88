/* What each instruction means, for the tape and for compiled code alike. */
#ifndef SF_ADAPTIVE_OPERATIONS_H
#define SF_ADAPTIVE_OPERATIONS_H

#include "../tables.h"
#include "run.h"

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
    case SF_SIN: return sin(a);
    case SF_COS: return cos(a);
    case SF_TANH: return tanh(a);
    case SF_FLOOR: return floor(a);
    case SF_LOOKUP: return sf_look_up(tables + (size_t)b, a);
    }
    return NAN;
}

#endif
