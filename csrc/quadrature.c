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

static double density_at(const sf_density *density, int32_t piece, double age)
{
    const double *edge = density->edges + piece;
    const double *coefficients = density->coefficients + piece * SF_DENSITY_TERMS;
    double x = 2 * (age - edge[0]) / (edge[1] - edge[0]) - 1, even = 0, odd = 0;
    for (int k = SF_DENSITY_TERMS; (k -= 2) >= 0;) {
        even = even * (x * x) + coefficients[k];
        odd = odd * (x * x) + coefficients[k + 1];
    }
    return even + x * odd;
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
    for (int p = 0; p < parts; p++) {
        for (int g = 0; g < (is_thin ? 2 : SF_GAUSS_POINTS); g++) {
            const double within = span[0] + (p + nodes[g]) * part;
            const double s = age + within, x = 1 - within / width;
            double weight = (is_thin ? 0.5 : gauss_weights[g]) * part * exp(-tap->decay * s);
            if (tap->density) weight *= density_at(tap->density, piece, s);
            for (int k = 0; k < 4; k++, weight *= x) moments[k] += weight;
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
