#include "quadrature.h"

#include <float.h>
#include <math.h>

const double sf_gauss_nodes[SF_GAUSS_POINTS] = {0.06943184420297371, 0.33000947820757187,
                                                0.66999052179242813, 0.93056815579702629};
static const double gauss_weights[SF_GAUSS_POINTS] = {0.17392742256872693, 0.32607257743127307,
                                                      0.32607257743127307, 0.17392742256872693};
static const double two_nodes[2] = {0.21132486540518712, 0.78867513459481288};
/* Each time that a decay has fallen by so many e-folds, the parts need fewer digits and may be
 * coarser. After the last, no polynomial can make up for it. */
static const double FALL = 8, COARSENING = 0.6;
enum { MOST_FALLS = 10, MOST_PARTS = 4096 };

/* In pairs, which shortens the chain of operations that wait for each other. */
static inline double density_at(const double *c, double x)
{
    _Static_assert(SF_DENSITY_TERMS == 12, "three groups of four");
    const double square = x * x, fourth = square * square;
    return (c[0] + x * c[1] + square * (c[2] + x * c[3])) +
           fourth * (c[4] + x * c[5] + square * (c[6] + x * c[7])) +
           fourth * fourth * (c[8] + x * c[9] + square * (c[10] + x * c[11]));
}

/* Add the moments over a span, in parts no longer than 1 / fineness. It counts from `age`, since
 * a piece that holds a brief surge may be thinner than the rounding of that. */
static inline void add_parts(const sf_tap *tap, int32_t piece, double age, double width,
                             const double span[2], double fineness, double moments[4])
{
    const int parts = 1 + (int)fmin(fineness * (span[1] - span[0]), MOST_PARTS);
    const double part = (span[1] - span[0]) / parts;
    /* Long delays on fine meshes are all thin pieces. There two points err less than the cubic. */
    const bool is_thin = fineness * width < 0.1 && width < tap->length / 32;
    const double *nodes = is_thin ? two_nodes : sf_gauss_nodes;
    const sf_density *density = tap->density;
    const double *edge = density ? density->edges + piece : NULL;
    const double pace = 1 / width, across = density ? 2 / (edge[1] - edge[0]) : 0;
    for (int p = 0; p < parts; p++) {
        for (int g = 0; g < (is_thin ? 2 : SF_GAUSS_POINTS); g++) {
            const double within = span[0] + (p + nodes[g]) * part;
            const double s = age + within, x = 1 - within * pace;
            double weight = (is_thin ? 0.5 : gauss_weights[g]) * part * exp(-tap->decay * s);
            if (density)
                weight *= density_at(density->coefficients + piece * SF_DENSITY_TERMS,
                                     (s - edge[0]) * across - 1);
            moments[0] += weight, moments[1] += weight * x;
            moments[2] += weight * (x * x), moments[3] += weight * x * (x * x);
        }
    }
}

void sf_moments(const sf_tap *tap, double age, double width, double moments[4])
{
    const sf_density *density = tap->density;
    const double reach = fmin(tap->length, SF_LARGEST_EXPONENT / fabs(tap->decay));
    double from = fmax(-age, 0), last = fmin(width, reach - age);
    moments[0] = moments[1] = moments[2] = moments[3] = 0;
    int32_t piece = density ? sf_piece_holding(density->edges, density->pieces, age + from) : 0;
    for (; from < last; piece++) {
        bool is_last = !density || piece + 1 == density->pieces;
        const double to = is_last ? last : fmin(last, density->edges[piece + 1] - age);
        /* Four Gauss points give about twelve digits on parts this short. */
        const double for_density =
            density ? 4 / (density->edges[piece + 1] - density->edges[piece]) : 0;
        double for_decay = 2.5, span[2] = {from, from};
        for (int fall = 0; fall < MOST_FALLS && span[1] < to; fall++, for_decay *= COARSENING) {
            span[0] = span[1];
            span[1] = tap->decay * (to - span[0]) > FALL ? span[0] + FALL / tap->decay : to;
            const double fineness = fmin(for_decay * fabs(tap->decay) + for_density, DBL_MAX);
            add_parts(tap, piece, age, width, span, fineness, moments);
        }
        from = to;
    }
}
