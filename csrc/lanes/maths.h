/* exp, log, pow, sin, cos and tanh in lanes, to three ulp. The polynomials are Chebyshev fits. A
 * lane outside a function's ordinary range goes to the C library, which knows the special cases. */
#include "../sines.h"

/* The first part ends in zeros, so that its whole multiples are exact. */
static const double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;

/* Unsigned, so that shifts and sums wrap. */
typedef uint64_t word __attribute__((vector_size(sizeof(vec))));

/* c[0] + c[1] x + ..., for an even count. Two chains halve the wait. */
INLINE vec polynomial(const double *c, int count, vec x)
{
    vec square = x * x, even = spread(c[count - 2]), odd = spread(c[count - 1]);
    UNROLLED
    for (int k = count - 4; k >= 0; k -= 2) {
        even = fused(even, square, spread(c[k]));
        odd = fused(odd, square, spread(c[k + 1]));
    }
    return fused(odd, x, even);
}

static __attribute__((cold, noinline, unused)) vec by_library(double (*function)(double), vec x,
                                                              vec result, vec needed)
{
    for (int lane = 0; lane < WIDTH; lane++)
        if (needed[lane] != 0) result[lane] = function(x[lane]);
    return result;
}

INLINE vec mended(vec result, mask ordinary, double (*function)(double), vec x)
{
    if (__builtin_expect(all(ordinary), 1)) return result;
    return by_library(function, x, result, pick(ordinary, spread(0), spread(1)));
}

/* An exponential is twice `half_scale`, times that of a small `rest`. */
typedef struct {
    vec half_scale, rest;
} reduced;

INLINE reduced reduce_exponential(vec x)
{
    /* At these bounds the scale is zero, or the product overflows. A NaN passes. */
    x = smaller(spread(710), larger(spread(-708.5), x));
    vec rounded = fused(x, spread(0x1.71547652b82fep0), spread(SF_ROUNDER + 1022));
    vec n = rounded - (SF_ROUNDER + 1022);
    return (reduced){(vec)((word)rounded << 52),
                     fused(n, spread(-LN2_LOW), fused(n, spread(-LN2_HIGH), x))};
}

INLINE vec exponential(reduced x)
{
    static const double twice[] = {2 * 0.5000000000000001,     2 * 0.16666666666666669,
                                   2 * 0.04166666666662413,    2 * 0.008333333333330062,
                                   2 * 0.0013888888917213717,  2 * 0.00019841269863053618,
                                   2 * 2.4801521295954376e-05, 2 * 2.7557268459997064e-06,
                                   2 * 2.7620088445409746e-07, 2 * 2.510038549551032e-08};
    const vec line = fused(x.rest, spread(2), spread(2));
    return fused(polynomial(twice, 10, x.rest), x.rest * x.rest, line) * x.half_scale;
}

INLINE vec vec_exp(vec x) { return exponential(reduce_exponential(x)); }

INLINE mask is_positive_normal(vec x)
{
    return at_most(spread(0x1p-1022), x) & less(x, spread(INFINITY));
}

/* x is 2^exponent (1 + f), with 1 + f between the square roots of 1/2 and 2. Returns f. */
INLINE vec split_exponent(vec x, vec *exponent)
{
    const uint64_t one = UINT64_C(1023) << 52, root_of_half = UINT64_C(0x3fe6a09e667f3bcd);
    word biased = ((word)x + (one - root_of_half)) >> 52;
    *exponent = (vec)(biased | (word)spread(SF_ROUNDER)) - (SF_ROUNDER + 1023);
    return (vec)((word)x - (biased << 52) + one) - 1;
}

/* With s = f / (2 + f), log(1 + f) is 2 s + s^3 times this function of s^2. */
INLINE vec log_series(vec square)
{
    static const double c[] = {0.6666666666666666,  0.4000000000000088,  0.28571428570803253,
                               0.22222222391794727, 0.18181795631498243, 0.15386240172447838,
                               0.13268760562036724, 0.1308675766695207};
    return polynomial(c, 8, square);
}

INLINE vec vec_log(vec x)
{
    vec exponent, f = split_exponent(x, &exponent), s = f / (2 + f), square = s * s;
    vec small = fused(s, fused_less(square, log_series(square), f), exponent * LN2_LOW);
    return mended(fused(exponent, spread(LN2_HIGH), f + small), is_positive_normal(x), log, x);
}

/* What rounding took from `product`, which is a times b. */
INLINE vec product_error(vec a, vec b, vec product)
{
#if HAS_FUSED
    return fused_less(a, b, product);
#else
    vec a_big = a * (0x1p27 + 1), a_high = a_big - (a_big - a), a_low = a - a_high;
    vec b_big = b * (0x1p27 + 1), b_high = b_big - (b_big - b), b_low = b - b_high;
    return (a_high * b_high - product) + a_high * b_low + a_low * b_high + a_low * b_low;
#endif
}

/* log(x) as the result plus `tail`, good to about 2e-18. `inverse` is that of 2 + f. */
INLINE vec long_log(vec exponent, vec f, vec inverse, vec *tail)
{
    vec s = f * inverse, product = s * f;
    vec s_low = ((f - 2 * s) - product - product_error(s, f, product)) * inverse;
    vec square = s * s, whole = exponent * LN2_HIGH, head = whole + 2 * s;
    vec rest = fused(s * square, log_series(square), fused(exponent, spread(LN2_LOW), 2 * s_low));
    rest += (whole - head) + 2 * s;
    vec sum = head + rest;
    *tail = (head - sum) + rest;
    return sum;
}

INLINE vec whole_power(vec base, int64_t exponent)
{
    vec result = spread(1);
    for (; exponent; exponent >>= 1, base *= base)
        if (exponent & 1) result *= base;
    return result;
}

/* Beyond these, repeated products, or the logarithm's error times the exponent, pass three ulp. */
static const double MOST_PRODUCTS = 4, LARGEST_EXPONENT = 64;

INLINE bool is_few_products(vec b)
{
    return b[0] >= 0 && b[0] <= MOST_PRODUCTS && is_uniform(b, (int)b[0]);
}

INLINE mask is_ordinary_power(vec a, vec b)
{
    return is_positive_normal(a) & at_most(magnitude(b), spread(LARGEST_EXPONENT));
}

static __attribute__((cold, noinline, unused)) vec mended_power(vec result, vec a, vec b)
{
    const vec needed = pick(is_ordinary_power(a, b), spread(0), spread(1));
    for (int lane = 0; lane < WIDTH; lane++)
        if (needed[lane] != 0) result[lane] = pow(a[lane], b[lane]);
    return result;
}

/* A power is one long chain of waits. So one or two vectors take each link in turn. */
#define FOR_POWERS                                                                                 \
    UNROLLED                                                                                       \
    for (int g = 0; g < count; g++)
INLINE void powers(int count, vec *out, const vec *a, const vec *b)
{
    vec exponent[2], f[2], inverse[2], head[2], tail[2], result[2];
    reduced product[2];
    FOR_POWERS
        f[g] = split_exponent(a[g], exponent + g), inverse[g] = 1 / (2 + f[g]);
    FOR_POWERS
        head[g] = long_log(exponent[g], f[g], inverse[g], tail + g);
    FOR_POWERS {
        const vec rounded = b[g] * head[g];
        product[g] = reduce_exponential(rounded);
        product[g].rest += fused(b[g], tail[g], product_error(b[g], head[g], rounded));
    }
    FOR_POWERS
        result[g] = exponential(product[g]);
    FOR_POWERS
        out[g] =
            all(is_ordinary_power(a[g], b[g])) ? result[g] : mended_power(result[g], a[g], b[g]);
}

static __attribute__((noinline, unused, const)) vec vec_pow(vec a, vec b)
{
    if (is_few_products(b)) return whole_power(a, (int)b[0]);
    powers(1, &a, &a, &b);
    return a;
}

static __attribute__((noinline, unused)) void pow_of_pair(vec *out, vec a0, vec a1, vec b0, vec b1)
{
    if (is_few_products(b0) || is_few_products(b1))
        out[0] = vec_pow(a0, b0), out[1] = vec_pow(a1, b1);
    else powers(2, out, (vec[]){a0, a1}, (vec[]){b0, b1});
}

/* The sine of what is left of x after an even or odd number of quarter turns. */
INLINE vec sine_after(vec x, vec quarters)
{
    UNROLLED
    for (int part = 0; part < 4; part++) x = less_fused(quarters, spread(SF_QUARTER_TURN[part]), x);
    vec square = x * x;
    vec sine = x * fused(square, polynomial(SF_SINE_SERIES, 8, square), spread(1));
    /* Rounding past 1 would leave sqrt(1 + cos t) undefined. A NaN stays one. */
    return larger(spread(-1), smaller(spread(1), sine));
}

INLINE vec vec_sin(vec x)
{
    vec rounded = fused(x, spread(SF_INVERSE_PI), spread(SF_ROUNDER));
    word sine = (word)sine_after(x, 2 * (rounded - SF_ROUNDER)) ^ ((word)rounded << 63);
    return mended((vec)sine, less(magnitude(x), spread(SF_LARGEST_ANGLE)), sin, x);
}

INLINE vec vec_cos(vec x)
{
    vec rounded = fused(x, spread(SF_INVERSE_PI), spread(0.5)) + SF_ROUNDER;
    word cosine = (word)sine_after(x, 2 * (rounded - SF_ROUNDER) - 1) ^ ((word)rounded << 63);
    return mended((vec)cosine, less(magnitude(x), spread(SF_LARGEST_ANGLE)), cos, x);
}

/* Near zero the exponential would cancel, so there it is Lambert's continued fraction. */
INLINE vec vec_tanh(vec x)
{
    static const double above[] = {17325, 378, 1, 0}, below[] = {62370, 3150, 28, 0};
    vec size = smaller(spread(20), magnitude(x)), square = size * size, grown = vec_exp(2 * size);
    mask is_small = less(size, spread(0.45));
    vec divisor = fused(polynomial(below, 4, square), square, spread(135135));
    vec lack = size * square * (polynomial(below, 4, square) - polynomial(above, 4, square));
    vec result = pick(is_small, size, spread(1)) -
                 pick(is_small, lack, spread(2)) / pick(is_small, divisor, grown + 1);
    return pick(less(x, spread(0)), -result, result);
}
