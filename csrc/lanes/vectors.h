/* Arithmetic on WIDTH members at once. A row is GROUP vectors: one number for each lane. */

enum { LANES = WIDTH * GROUP };
typedef double vec __attribute__((vector_size(WIDTH * sizeof(double))));
typedef int64_t bits __attribute__((vector_size(sizeof(vec))));

#define INLINE static inline __attribute__((always_inline, unused))
#ifdef SF_ROLLED /* for the sanitizers, which take minutes to instrument unrolled code */
#define UNROLLED
#elif defined(__clang__) /* which would unroll by a count even before it knows the length */
#define UNROLLED _Pragma("clang loop unroll(full)")
#pragma clang diagnostic ignored "-Wpass-failed"
#else
#define UNROLLED _Pragma("GCC unroll 64")
#endif
#define ROLLED _Pragma("GCC unroll 1")
#define FOR_GROUP                                                                                  \
    UNROLLED                                                                                       \
    for (int g = 0; g < GROUP; g++)
#define AT(row) ((row)*GROUP + g)

#if WIDTH == 8
#define X86(name) _mm512_##name##_pd
#elif WIDTH == 4
#define X86(name) _mm256_##name##_pd
#elif defined(__x86_64__)
#define X86(name) _mm_##name##_pd
#endif

#if WIDTH == 8
typedef __mmask8 mask;
INLINE mask less(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE mask at_most(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
INLINE vec pick(mask m, vec a, vec b) { return _mm512_mask_blend_pd(m, b, a); }
INLINE bool any(mask m) { return m != 0; }
INLINE bool any_sign(bits a) { return _mm512_movepi64_mask((__m512i)a) != 0; }
INLINE vec magnitude(vec a) { return _mm512_abs_pd(a); }
#else
typedef bits mask;
#if defined(X86) && WIDTH == 2 /* GCC 12 can crash where it combines plain comparisons for SSE2 */
INLINE mask less(vec a, vec b) { return (mask)_mm_cmplt_pd(a, b); }
INLINE mask at_most(vec a, vec b) { return (mask)_mm_cmple_pd(a, b); }
#else
INLINE mask less(vec a, vec b) { return (mask)(a < b); }
INLINE mask at_most(vec a, vec b) { return (mask)(a <= b); }
#endif
INLINE vec pick(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec magnitude(vec a) { return (vec)((mask)a & INT64_MAX); }
#ifdef X86
INLINE bool any_sign(bits a) { return X86(movemask)((vec)a) != 0; }
#else
INLINE bool any_sign(bits a) { return (a[0] | a[1]) < 0; }
#endif
INLINE bool any(mask m) { return any_sign(m); }
#endif

INLINE mask unless(mask m) { return (mask)~m; }
INLINE bool all(mask m) { return !any(unless(m)); }
INLINE vec spread(double x) { return x - (vec){0}; }
INLINE mask is_finite(vec a) { return less(magnitude(a), spread(INFINITY)); }

/* With a NaN, these two give b. */
#ifdef X86
INLINE vec larger(vec a, vec b) { return X86(max)(a, b); }
INLINE vec smaller(vec a, vec b) { return X86(min)(a, b); }
INLINE vec vec_sqrt(vec a) { return X86(sqrt)(a); }
#else
INLINE vec larger(vec a, vec b) { return pick(less(b, a), a, b); }
INLINE vec smaller(vec a, vec b) { return pick(less(a, b), a, b); }
INLINE vec vec_sqrt(vec a) { return (vec){sqrt(a[0]), sqrt(a[1])}; }
#endif

/* a b + c, a b - c and c - a b. The compiler is told to fuse nothing by itself, so that all code
 * rounds alike. */
#if ISA > 0
#define HAS_FUSED 1
INLINE vec fused(vec a, vec b, vec c) { return X86(fmadd)(a, b, c); }
INLINE vec fused_less(vec a, vec b, vec c) { return X86(fmsub)(a, b, c); }
INLINE vec less_fused(vec a, vec b, vec c) { return X86(fnmadd)(a, b, c); }
#elif defined(__aarch64__)
#define HAS_FUSED 1
INLINE vec fused(vec a, vec b, vec c) { return vfmaq_f64(c, a, b); }
INLINE vec fused_less(vec a, vec b, vec c) { return vfmaq_f64(-c, a, b); }
INLINE vec less_fused(vec a, vec b, vec c) { return vfmsq_f64(c, a, b); }
#else
#define HAS_FUSED 0
INLINE vec fused(vec a, vec b, vec c) { return a * b + c; }
INLINE vec fused_less(vec a, vec b, vec c) { return a * b - c; }
INLINE vec less_fused(vec a, vec b, vec c) { return c - a * b; }
#endif

/* A model's own minimum and maximum keep a NaN, so that the member fails. */
INLINE vec vec_min(vec a, vec b) { return pick(at_most(a, a), smaller(a, b), a); }
INLINE vec vec_max(vec a, vec b) { return pick(at_most(a, a), larger(a, b), a); }
INLINE vec vec_below(vec a, vec b, vec c, vec d) { return pick(less(a, b), c, d); }

INLINE bool is_uniform(vec a, double x)
{
    return all(at_most(a, spread(x)) & at_most(spread(x), a));
}

/* The top of the cubic on a step whose slope turns from rising to falling, and its share of it. */
INLINE vec crest(vec y0, vec k0, vec y1, vec k1, vec h, vec *share)
{
    vec a = h * k0, rise = y1 - y0;
    vec b = 3 * rise - 2 * a - h * k1, c = a + h * k1 - 2 * rise;
    vec root = a / (vec_sqrt(larger(b * b - 3 * a * c, spread(0))) - b);
    *share = smaller(larger(root, spread(0)), spread(1));
    return y0 + *share * (a + *share * (b + *share * c));
}

/* GCC and Clang let a vector be read through a pointer to its element type. */
INLINE double *lanes_of(vec *row) { return (double *)row; }

/* A number from each lane's own place. */
INLINE vec gather(const double *const places[WIDTH], int at)
{
#if WIDTH == 8
    return (vec){places[0][at], places[1][at], places[2][at], places[3][at],
                 places[4][at], places[5][at], places[6][at], places[7][at]};
#elif WIDTH == 4
    return (vec){places[0][at], places[1][at], places[2][at], places[3][at]};
#else
    return (vec){places[0][at], places[1][at]};
#endif
}

INLINE void fill(vec *cells, int count, double value)
{
    for (int i = 0; i < count; i += GROUP)
        FOR_GROUP
            cells[i + g] = spread(value);
}

INLINE void copy(vec *to, const vec *from, int count)
{
    for (int i = 0; i < count; i += GROUP)
        FOR_GROUP
            to[i + g] = from[i + g];
}

#ifdef SF_ROLLED /* the longer functions that follow would take them as long, if inlined */
#undef INLINE
#define INLINE static inline __attribute__((unused))
#endif
